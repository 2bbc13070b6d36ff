"""A judge of `tune`, on seeded random problems that compose features.

A family (`rough`, `manufactured` or one of `closed_forms` and `walls`) poses an `Equation` from a
`Draw`, and `changes` of variable disguise it. `cases` pairs it with an answer that the library did
not make, `verdicts` examines the library on it, and `table` counts the outcomes by feature.

The judge uses only the library's public names, so it holds for any engine behind them.
"""
