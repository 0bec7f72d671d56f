"""The line of a thin disc: its `images` on the screen, their `flux` on a grid of g, and the `line` itself."""
