"""A small vision transformer for a square lattice of spins."""

from functools import partial

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np


class VisionTransformer(nn.Module):
    """Blocks on 2 x 2 patches, whose attention depends on their offset alone."""

    side: int
    width: int = 8
    n_heads: int = 2
    depth: int = 1
    dtype: type = np.float32

    @nn.compact
    def __call__(self, spins):
        half, width = self.side // 2, self.width
        dense = partial(nn.Dense, param_dtype=self.dtype)
        norm = partial(nn.LayerNorm, param_dtype=self.dtype)
        grid = spins.reshape(-1, half, 2, half, 2).astype(self.dtype)
        tokens = dense(width)(grid.swapaxes(2, 3).reshape(-1, half**2, 4))
        cells = np.array(list(np.ndindex(half, half)))
        offsets = (cells[:, None] - cells) % half @ [half, 1]
        shape = self.n_heads, half**2
        for block in range(self.depth):
            weights = self.param(
                f"attention{block or ''}",
                nn.initializers.normal(0.5),
                shape,
                self.dtype,
            )
            heads = dense(width)(norm()(tokens))
            heads = heads.reshape(len(grid), half**2, self.n_heads, -1)
            mixed = jnp.einsum("hpq,bqhc->bphc", weights[:, offsets], heads)
            tokens += dense(width)(mixed.reshape(tokens.shape))
            tokens += dense(width)(nn.gelu(dense(2 * width)(norm()(tokens))))
        pooled = norm()(tokens.sum(axis=1))
        outputs = dense(width)(pooled) + 1j * dense(width)(pooled)
        return nk.nn.log_cosh(outputs).sum(axis=-1).reshape(spins.shape[:-1])
