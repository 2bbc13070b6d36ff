"""Time alone: propagators, the one backward step, the pieces around it, and the one loop."""
