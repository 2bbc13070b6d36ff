"""The one backward step, the pieces around it, and the one loop."""
