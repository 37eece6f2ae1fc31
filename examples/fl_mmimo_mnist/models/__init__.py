"""The networks. Each is a file here with a function `build`, and a name below."""

MODELS = ("mlp", "cnn", "wide_mlp")  # names alone, as torch takes seconds to load
