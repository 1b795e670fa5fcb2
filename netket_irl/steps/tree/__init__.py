"""The tree step: the linear method for the signed autoregressive model."""
