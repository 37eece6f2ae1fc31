"""The networks. Each is a file here with a function `build`, and a name below."""

MODELS = ("mlp", "cnn")  # names alone, as torch takes seconds to load
