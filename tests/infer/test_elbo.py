import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Trace_ELBO

from wc_bayes.infer.elbo import OrderedELBO


def program(names):
    """A model and a guide whose sites differ in their form, so that any change of order changes the program."""

    def model():
        total = sum(numpyro.sample(name, dist.Normal(0, at + 1)) for at, name in enumerate(names))
        numpyro.factor("fit", -((total - 3) ** 2))

    def guide():
        for at, name in enumerate(names):
            numpyro.sample(name, dist.Normal(numpyro.param("mean", 0.0) + at, 0.5))

    return model, guide


def loss(elbo, names):
    return lambda mean: elbo.loss(jax.random.key(0), {"mean": mean}, *program(names))


@pytest.mark.parametrize("particles", [1, 3])
def test_the_loss_and_its_gradient_are_numpyros(particles, x64):
    ours, theirs = (jax.jit(jax.value_and_grad(loss(elbo(particles), "ab")))(0.3) for elbo in (OrderedELBO, Trace_ELBO))
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_the_program_does_not_depend_on_the_hashes_of_the_names():
    assert len({str(jax.make_jaxpr(loss(OrderedELBO(), names))(0.3)) for names in ("abcd", "efgh", "ijkl")}) == 1
