"""A numeric predictor with a few odd spellings never becomes a factor."""

import numpy as np
import pytest

import jaxpsy as jp
from tests.sampled_people import pupils

BANK = jp.Bank([jp.Item(f"q{k}", "2PL", {"a": 1.3, "b": (k - 3) / 3}) for k in range(6)])
FRAME = pupils(BANK, 120).assign(books=np.arange(120) % 5)
FITS = {
    "ols": lambda data: jp.ols("w ~ books", data),
    "inside I()": lambda data: jp.ols("w ~ I(books)", data),
    "lmm": lambda data: jp.lmm("w ~ books + (1 | school)", data),
    "random slope": lambda data: jp.lmm("w ~ x + (books | school)", data),
    "logistic": lambda data: jp.logistic("q0 ~ books", data),
    "latent_regression": lambda data: jp.latent_regression("~ books", BANK, data),
    "calibrate": lambda data: jp.calibrate(data, items=BANK.names, regress="~ books"),
}


def spoiled(odd, rows=2, kind=object):
    return FRAME.assign(books=FRAME.books.astype(kind).where(FRAME.index >= rows, odd))


@pytest.mark.filterwarnings("ignore:.*They count as different")
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize("odd", ["1,5", "n/a", " 3", "<5", "03", "three", "?"])
@pytest.mark.parametrize("kind", [object, str])
def test_odd_spellings_are_refused(fit, odd, kind):
    with pytest.raises(jp.InputError, match=r"books.*numbers.*or write factor\("):
        fit(spoiled(odd, kind=kind))


def test_a_file_is_read_where_it_can_be(tmp_path):
    path = tmp_path / "pupils.csv"
    spoiled(" 3").to_csv(path, index=False)
    np.testing.assert_allclose(jp.ols("w ~ books", path).coef, FITS["ols"](spoiled(3)).coef)
    spoiled("<5").to_csv(path, index=False)
    with pytest.raises(jp.InputError, match=r"line 2.*'<5', though it mostly holds numbers"):
        jp.ols("w ~ books", path)


def test_many_gaps_are_refused_and_many_words_are_warned_of():
    with pytest.raises(jp.InputError, match="'n/a', though it mostly holds numbers"):
        jp.ols("w ~ books", spoiled("n/a", 50))
    with pytest.warns(jp.DataWarning, match="but for 'K' in 25 rows.*6 categories"):
        jp.ols("w ~ books", spoiled("K", 25, str))


@pytest.mark.parametrize("kind", [object, str])
def test_the_remedy_works_and_codes_stay_categories(kind):
    assert len(jp.ols("w ~ factor(books)", spoiled("<5", kind=kind)).coef) == 6
    for labels in (list("01234"), ["01", "02", "03", "10", "11"], ["0-9", "10-19", "20", "a", "b"]):
        fit = jp.ols("w ~ books", FRAME.assign(books=np.array(labels)[FRAME.books]))
        assert (len(fit.coef), fit.notes) == (5, ())
