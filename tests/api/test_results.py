from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib import cbook, pyplot
from matplotlib.text import Text

import jaxpsy as jp

NAMES = ["$a_b$", "<b>", r"$\nosuch$"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def bank():
    return jp.read_bank(pd.DataFrame({"item": NAMES, "a": 1.0, "b": [-1, 0, 1]}), D=1)


@pytest.fixture(scope="module")
def fit():
    values = np.random.default_rng(0).normal(size=(30, 4))
    return jp.ols("y ~ .", pd.DataFrame(values, columns=["y", *NAMES]))


def test_names_stay_text_in_a_notebook(bank, fit):
    for result in (bank, fit, fit.summary()):
        page = Page(result._repr_html_())
        assert all(name in page.text for name in NAMES)
        assert "b" not in dict(page.tags)
        assert {"tex2jax_ignore", "mathjax_ignore"} <= set(page.tags[0][1]["class"].split())


def test_names_stay_text_in_a_picture(bank, fit):
    for ax in (fit.plot(), bank.plot(NAMES[0])):
        ax.figure.canvas.draw()
        labels = [text.get_text() for text in ax.figure.findobj(Text)]
        assert any("a_b" in label for label in labels)
        assert not any(map(cbook.is_math_text, labels))
        pyplot.close(ax.figure)
