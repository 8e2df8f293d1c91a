"""A model's predictions as an ONNX graph. Each function here is the twin of one in NumPy."""
