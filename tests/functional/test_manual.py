"""The manual's network learns what plain GARCH cannot."""

import jax

import jaxvol as jv
from tests.test_docs import EXAMPLE, ROOT


def test_training_finds_the_hidden_regressor():
    (example,) = (x for x in EXAMPLE.findall((ROOT / "docs/jax.md").read_text()) if "optax" in x)
    assert len(example.splitlines()) < 25
    names = {"jax": jax, "jnp": jax.numpy, "jv": jv}
    with jax.enable_x64(False):
        exec(example, names)
        y, trained = names["y"], -float(names["loss"](names["net"])) * len(names["y"])
    plain = jv.fit(y, "zero+garch").loglik
    knowing = jv.fit(y, "zero+garch", variance_x=names["hidden"]).loglik
    assert trained - plain > 0.8 * (knowing - plain) > 50
