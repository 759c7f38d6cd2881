"""Learn a change of variables, from draws and from gradients asked for on purpose."""
