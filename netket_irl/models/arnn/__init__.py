"""The autoregressive network, dense or routed, with its compiled twins."""
