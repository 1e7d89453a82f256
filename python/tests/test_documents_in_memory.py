"""Documents in a Series, a frame, an array or a stream."""

import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from nmfstream import NMF
from sklearn.feature_extraction.text import TfidfVectorizer

WORDS = [
    "bank rate loan fund the".split(),
    "goal match team coach of".split(),
    "song band tour album and".split(),
]
TEXTS = [" ".join(np.random.default_rng(at).choice(WORDS[at % 3], 12)) for at in range(45)] + [None]


def model(**more):
    return NMF(3, recipe="text", ngrams=2, precision="f64", **more)


@pytest.mark.parametrize(
    "data",
    [
        pd.Series(TEXTS),
        np.array(TEXTS, object),
        polars.Series(TEXTS),
        pa.array(TEXTS),
        pd.DataFrame({"year": range(46), "body": TEXTS}),
        polars.DataFrame({"year": range(46), "body": TEXTS}).lazy(),
    ],
    ids=lambda data: type(data).__module__,
)
def test_documents_give_the_fit_of_their_tf_idf(data):
    vectoriser = TfidfVectorizer(stop_words="english", min_df=5, max_df=0.5, ngram_range=(1, 2))
    expected = NMF(3).fit_transform(vectoriser.fit_transform([text or "" for text in TEXTS]))
    fitted = model()
    np.testing.assert_allclose(fitted.fit_transform(data), expected, atol=1e-6)
    assert list(fitted.feature_names_in_[fitted.kept_features_]) == list(vectoriser.get_feature_names_out())
    again = pickle.loads(pickle.dumps(fitted)).transform(pd.Series([TEXTS[4], "unheard of"]))
    np.testing.assert_allclose(again, [expected[4], [0, 0, 0]], atol=1e-3)


def test_a_frame_keeps_its_index_and_its_other_columns_as_labels():
    frame = pd.DataFrame({"year": range(46), "body": TEXTS}, index=[f"d{at}" for at in range(46)])
    fitted = model(text_column="body", where="year < 40").fit(frame)
    assert fitted.labels_.to_dict("list") == {"index": list(frame.index[:40]), "year": list(range(40))}


def test_a_list_of_strings_stays_a_list_of_paths():
    with pytest.raises(ValueError, match="pandas Series"):
        model().fit(TEXTS[:-1])
