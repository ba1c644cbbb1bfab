import pytest

from wc_bayes.settings import PAPER_SETTINGS, Settings, check_settings, paper_settings, uses_paper_loss


@pytest.mark.parametrize(("name", "value"), (PAPER_SETTINGS | {"noise": 0.1, "loss": "paper"}).items())
def test_a_setting_of_the_papers_loss_selects_it_even_at_its_default(name, value):
    assert uses_paper_loss(Settings(recurrence="matrix", **{name: value}))
    assert not uses_paper_loss(Settings(recurrence="matrix", batch_size=4))


def test_unset_settings_take_the_papers_values():
    assert paper_settings(Settings(recurrence="gru", beta=0)) == PAPER_SETTINGS | {"beta": 0}


def test_the_modal_recurrence_takes_the_papers_defaults_and_no_other_values():
    check_settings(settings := Settings(stochastic=True, fit_at="mean", prior_scale=1, prior_rows="ring"))
    assert not uses_paper_loss(settings)
    with pytest.raises(ValueError, match="prior_scale has no effect"):
        check_settings(Settings(prior_scale=2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"loss": "elbo", "beta": 0.01}, "no use for beta"), ({"noise": 1, "inference": "nuts"}, "point estimate")],
)
def test_the_two_losses_do_not_mix(settings, message):
    with pytest.raises(ValueError, match=message):
        check_settings(Settings(recurrence="matrix", **settings))
