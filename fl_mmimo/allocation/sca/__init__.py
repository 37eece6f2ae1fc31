"""The successive convex approximations of Vu et al.; docs/paper.md lists our departures."""
