"""The trials of the commands. A flag goes by its parameter's name, with `_` for `-`."""

from tests.arguments.files import (
    ANSWERS,
    BANKED,
    DESIGN,
    GROUPED,
    RAW,
    SURVEY,
    of_answers,
    of_raw_answers,
)
from tests.arguments.trials import passes, reads, refuses, uses

HALVES = "x=q1,q2,q3;y=q4,q5,q6"
TABLE = "out/table.csv"
PICTURE = "out/picture.png"

_FOR_TABLES = {
    "delimiter": "ab", "encoding": "none", "decimal": "x", "header": False, "skip": -1,
    "sheet": "two", "long": "a,b,c", "id_width": -1, "answers_start": -1, "id_start": -1,
    "answer_width": -1,
}  # fmt: skip
_FOR_BANKS = {"D": -1, "model": "none", "columns": "none=a", "attributes": "none"}
_WITHOUT_ANSWERS = {"id": "code", "missing": "9", "delimiter": ";", "header": False}
_BARE = {"bank": "bare.csv", "D": 1}
_POPULATION = {"mean": 2, "sd": 0.3}
_DRAWN = {"plausible_values": 1, "values": "out/values.csv"}


def _tables(base):
    """`read_table`'s own trials show what each of these does."""
    return reads(base, **_FOR_TABLES)


def _banks(base, **more):
    """`read_bank`'s own trials show what each of these does."""
    return reads(base | _BARE, **_FOR_BANKS, **more)


def _fit(base, **more):
    return [
        *of_answers(base, bank="old.json", output=TABLE, **more),
        uses(base | GROUPED, groups="h"),
        reads(base, D=1.7),
        _tables(base),
    ]


_FEW_STEPS = RAW | {"max_iterations": 3, "se": False}
_EXPLORED = RAW | {"factors": 2, "max_iterations": 4}
_DIF = RAW | {"groups": "g", "anchors": "q3,q4,q5"}
_BANDS = {"bank": "bank.json", "items": "q1", "theta": "0,1"}
_PAGE = {"output": "out/page.html"}
_OF_PAGES = {
    "id": "code",
    "missing": "8",
    "weights": "w",
    "groups": "g",
    "reference": "B",
    "level": 0.8,
    "title": "Other",
    **SURVEY,
}
_LINKED = {"banks": ["bank.json", "old.json"]}
_EQUATED = _LINKED | {"observed_scores": TABLE}
_SCALED = {"bank": "bank.json", "output": "out/bank.json"}
_CLASSIFIED = {"bank": "grouped.json", "group": "A", "method": "sum"}
_FORM = {"bank": "bank.json", "length": 2}
_ADAPTIVE = {"bank": "bank.json", "length": 4, "people": 20}
_REPLAYED = {"bank": "bank.json", "responses": "complete.csv", "length": 4}
_SUMS = {"bank": "rasch.json", "sum_scores": True}
_REGRESSED = BANKED | {"formula": "~ x"}
_LINEAR = {"formula": "y ~ x", "data": "answers.csv"}
_MIXED = _LINEAR | {"formula": "y ~ x + (1 | school)"}
_RANKED = {
    "responses": "ranks.csv",
    "design": DESIGN,
    "format": "ranks",
    "ignore": "g,code",
    "se": False,
    "starts": 1,
}
_CHOICES = {"model": "model.json", "responses": "few.csv", "format": "ranks", "missing": 9}

COMMANDS = {
    "review": [
        passes(
            "review",
            RAW | _PAGE,
            responses="fewer.csv",
            items="q1,q2",
            answer_key="011111",
            codes="1,0",
            model="Rasch",
            **_OF_PAGES,
        ),
        reads(RAW | _PAGE, output="out/page.txt", **_FOR_TABLES)._replace(function="review"),
    ],
    "item-analysis": [
        *of_raw_answers(RAW, output=TABLE, options=True, weights="w", **SURVEY),
        _tables(RAW),
    ],
    "explore": [
        *of_raw_answers(
            RAW | {"factors": 1, "output": "out/bank.json"},
            model="3PL",
            weights="w",
            max_iterations=2,
            output=None,
        ),
        uses(_EXPLORED, factors=1, rotation="varimax"),
        uses(_EXPLORED | {"rotation": "target", "target": HALVES}, target="x=q1,q2;y=q3,q4,q5,q6"),
        uses(RAW, seed=1),
        refuses(
            RAW,
            model="3PL",
            rotation="varimax",
            target=HALVES,
            weights="w",
            max_iterations=2,
            output="out/bank.json",
        ),
        _tables(RAW | {"factors": 1}),
    ],
    "calibrate": [
        *of_raw_answers(
            RAW,
            output="out/bank.json",
            model="Rasch",
            D=1.7,
            weights="w",
            prior="a=LogNormal(0,0.2)",
            fixed="anchors.json",
            hold="q1:a=1",
            equal="a=q1,q2",
            groups="g",
            regress="~ x",
            plot=PICTURE,
            se=False,
            max_iterations=2,
            **SURVEY,
        ),
        uses(RAW | {"output": "out/bank.json"}, precision="float32"),
        uses(RAW | {"model": "kinds.csv", "model_by": "type:mc=2PL"}, model_by="type:mc=Rasch"),
        uses(_FEW_STEPS, dimensions=HALVES, bifactor=HALVES, testlets=HALVES, shape="histogram"),
        uses(_FEW_STEPS | {"dimensions": HALVES}, integration="ep"),
        uses(
            RAW | _DRAWN | {"groups": "g"},
            reference="B",
            differ="q1",
            plausible_values=2,
            values=TABLE,
            seed=1,
        ),
        reads(RAW | {"fixed": "rasch.json"}, lowest_code=1, columns="none=a", attributes="none"),
        refuses(
            RAW,
            columns="disc=a",
            attributes="c2",
            lowest_code=1,
            seed=1,
            values=TABLE,
            plausible_values=1,
        ),
        reads(RAW, scheduler=" "),
        _tables(RAW),
    ],
    "item-fit": _fit(BANKED, weights="w", **SURVEY),
    "person-fit": _fit(BANKED, id="code"),
    "model-fit": _fit(BANKED, weights="w", q3=True, **SURVEY),
    "compare": [
        *of_raw_answers(RAW | {"models": "Rasch,2PL"}, models="1PL,2PL", output=TABLE, weights="w"),
        _tables(RAW | {"models": "Rasch,2PL"}),
    ],
    "dif": [
        *of_raw_answers(
            _DIF,
            groups="h",
            output=TABLE,
            model="Rasch",
            method="mantel-haenszel",
            reference="B",
            anchors="q4,q5,q6",
            alpha=1e-9,
            min_effect=0.9,
            adjust="none",
            weights="w",
            **SURVEY,
        ),
        uses(
            RAW | {"groups": "g", "method": "mantel-haenszel", "alpha": 0.99, "adjust": "none"},
            min_class="A",
        ),
        _tables(_DIF),
    ],
    "bands": [
        uses(
            _BANDS,
            bank="old.json",
            output=TABLE,
            items="q2",
            theta="2",
            level=0.8,
            kind="categories",
            pointwise=True,
            people=50,
        ),
        *of_answers(_BANDS | ANSWERS, weights="w"),
        uses(_BANDS | GROUPED, groups="h"),
        _tables(_BANDS | ANSWERS),
        refuses(_BANDS, groups="g", weights="w", **_WITHOUT_ANSWERS),
        _banks(_BANDS | {"people": 50}),
    ],
    "report": [
        passes(
            "report",
            BANKED | _PAGE,
            bank="old.json",
            responses="fewer.csv",
            lowest_code=1,
            **_OF_PAGES,
        ),
        uses(_PAGE | {"bank": "anchors.json"}, output="out/other.html"),
        refuses(_PAGE | {"bank": "anchors.json"}, delimiter=";"),
        _banks(_PAGE)._replace(function="report"),
        _tables(_PAGE | BANKED)._replace(function="report"),
    ],
    "link": [
        uses(
            _LINKED,
            banks=["bank.json", "older.json"],
            output="out/bank.json",
            method="haebara",
            anchors="q2,q3,q6",
            exclude="q1",
            purify=True,
            symmetric=True,
            equal_slopes=True,
            nodes=3,
            points="-1,0,1",
            compare=True,
            constants=TABLE,
            diagnostics=TABLE,
            true_scores=TABLE,
            observed_scores=TABLE,
            plot=PICTURE,
            **_POPULATION,
        ),
        uses(_LINKED | {"points": "-1,0,1"}, weights="1,1,5"),
        uses(_LINKED | {"purify": True}, drift_limit=0.9),
        uses(_EQUATED, new_items="q1,q2", old_items="q1,q2", new_share=0.1, se=False),
        refuses(_LINKED, new_items="q1,q2", old_items="q1,q2", new_share=0.1, se=False),
        refuses(_LINKED | {"true_scores": TABLE}, new_share=0.1),
        reads({"banks": ["bare.csv", "bare.csv"], "D": 1}, **_FOR_BANKS),
    ],
    "scale": [
        uses(
            _SCALED,
            bank="old.json",
            intercept=400,
            slope=50,
            limits="0,600",
            cuts="Pass=520",
            step=5,
            points="points.csv",
            output="out/other.json",
            lowest_code=1,
        ),
        uses(_CLASSIFIED, method="EAP", group="B", classification=TABLE, **_POPULATION),
        refuses(_SCALED, method="sum", group="A", **_POPULATION),
        _banks(_SCALED | {"points": "points.csv"}),
    ],
    "assemble": [
        uses(
            _FORM,
            bank="old.json",
            length=3,
            theta="3",
            target="0.1,0.1,0.1",
            counts="content=a:2",
            include="q1",
            exclude="q3,q4,q5,q6",
            together="q3,q4,q5,q6",
            forms=2,
            output=TABLE,
            banks="out/form.json",
            blueprint=TABLE,
            plot=PICTURE,
            mean=3,
        ),
        uses(_FORM | {"theta": "-3"}, counts_table="counts.csv"),
        uses(_FORM | {"include": "q3"}, enemies="q2,q3,q4,q5,q6", enemies_listed="foes"),
        uses(_FORM | {"forms": 2}, overlap=2),
        passes(
            "assemble",
            _FORM,
            totals="points=2",
            passage="content",
            passages="1-2",
            items_per_passage="2",
            passage_counts="content=a:1",
            passage_totals="words=30",
            match="old.json",
            match_theta="0",
            match_within=1,
            objective="curve",
        ),
        uses(
            _FORM | {"bank": "grouped.json", "group": "A", "banks": "out/form.json"},
            group="B",
            sd=3,
            lowest_code=1,
        ),
        _banks(_FORM),
    ],
    "adaptive": [
        uses(
            _ADAPTIVE,
            bank="old.json",
            people=21,
            theta="1",
            length=3,
            se=0.7,
            cut=1.5,
            exposure=0.8,
            counts="content=a:2",
            counts_table="counts.csv",
            seed=1,
            output=TABLE,
            by_ability=TABLE,
            item_exposure=TABLE,
            plot=PICTURE,
            **_POPULATION,
        ),
        uses(_ADAPTIVE | {"cut": 1.5}, confidence=0.7, min_length=4),
        uses(_ADAPTIVE | {"bank": "grouped.json", "group": "A"}, group="B"),
        uses(_REPLAYED, responses=None, id="code"),
        reads(_REPLAYED, missing="0"),
        refuses(_ADAPTIVE, **_WITHOUT_ANSWERS),
        refuses(_REPLAYED, people=20, theta="1"),
        _banks(_REPLAYED, lowest_code=1),
        _tables(_REPLAYED),
    ],
    "score": [
        *of_answers(
            BANKED,
            bank="old.json",
            output=TABLE,
            method="WLE",
            id="code",
            integration="gauss-hermite",
            nodes=11,
            plausible_values=1,
            parameter_error=True,
            precision="float32",
            **_POPULATION,
        ),
        uses(GROUPED, groups="h"),
        uses(BANKED | {"bank": "grouped.json", "group": "A"}, group="B"),
        uses(
            BANKED | {"integration": "importance", "nodes": 5}, proposal_mean="1", proposal_sd="2"
        ),
        uses(BANKED | {"plausible_values": 1}, seed=1),
        uses(BANKED | {"bank": "traits.json"}, composite="x=1,y=1", covariances=True),
        uses(_SUMS, sum_scores=None, method="WLE", **_POPULATION),
        refuses(
            _SUMS,
            groups="g",
            integration="sobol",
            nodes=9,
            seed=1,
            proposal_mean="1",
            proposal_sd="2",
            composite="x=1",
            covariances=True,
            plausible_values=1,
            parameter_error=True,
            precision="float32",
            scheduler=" ",
            **_WITHOUT_ANSWERS,
        ),
        refuses(BANKED, seed=1, covariances=True, proposal_mean="1"),
        reads(BANKED, scheduler=" "),
        _banks(BANKED, lowest_code=1),
        _tables(BANKED),
    ],
    "latent-regression": [
        *of_answers(
            _REGRESSED,
            formula="~ z",
            bank="old.json",
            output=TABLE,
            plot=PICTURE,
            se=False,
            max_iterations=1,
            **SURVEY,
        ),
        uses(
            _REGRESSED
            | {
                "sampling_weights": "survey",
                "replicate_weights": "half*",
                "replicate_method": "brr",
                "fay": 0.5,
            },
            replicate_weights=None,
            replicate_method=None,
            fay=None,
        ),
        uses(_REGRESSED | GROUPED, groups="h"),
        uses(_REGRESSED | _DRAWN, plausible_values=2, values=TABLE, seed=1),
        uses(
            _REGRESSED | {"bank": "traits.json", "max_iterations": 3, "se": False}, integration="ep"
        ),
        refuses(_REGRESSED, seed=1, fay=0.5),
        reads(_REGRESSED, scheduler=" "),
        _banks(_REGRESSED, lowest_code=1),
        _tables(_REGRESSED),
    ],
    "convert": [
        uses(
            _BARE | {"output": "out/bank.json"},
            bank="bank.json",
            output=TABLE,
            D=1.7,
            lowest_code=1,
        ),
        reads(_BARE | {"output": "out/bank.json"}, steps="none.txt", **_FOR_BANKS),
    ],
    "pool": [
        uses(
            {"tables": ["first.csv", "second.csv"]}, tables=["first.csv", "third.csv"], output=TABLE
        )
    ],
    "regress": [
        uses(
            _LINEAR,
            formula="y ~ z",
            data="fewer.csv",
            output=TABLE,
            weights="w",
            se="HC3",
            cluster="school",
            reliability="x=0.8",
            error_se="x=error",
            penalty=0.1,
            holdout=0.2,
        ),
        uses(_LINEAR | {"penalty": 0.1}, l1_ratio=1, solver="sgd"),
        uses(_LINEAR | {"solver": "sgd", "epochs": 2}, epochs=3, seed=1),
        uses(_LINEAR | {"formula": "q4 ~ x", "family": "logistic"}, family=None, event="0"),
        uses(_MIXED, ml=True, variances=TABLE, effects=TABLE),
        refuses(_LINEAR, ml=True, variances=TABLE, event="0"),
        refuses(_MIXED, weights="w", se="HC3", penalty=0.1),
        _tables(_LINEAR),
    ],
    "thurstonian fit": [
        passes(
            "thurstonian.fit",
            _RANKED,
            responses="gaps.csv",
            design="mirrored.csv",
            format=None,
            rank_one="least",
            id="code",
            missing=9,
            se=True,
            fixed_loadings="s01=0.5",
            max_iterations=2,
            likert="likert.csv",
            likert_design=DESIGN,
            ignore=None,
            starts=2,
            seed=1,
            groups="g",
            reference="B",
        ),
        uses(_RANKED, output="out/model.json"),
        _tables(_RANKED)._replace(function="thurstonian.fit"),
    ],
    "thurstonian score": [
        uses(
            _CHOICES,
            responses="gaps.csv",
            model="other.json",
            output=TABLE,
            missing=None,
            rank_one="least",
            pairwise_se=True,
            directional=True,
        ),
        uses(_CHOICES | {"responses": "ranks.csv", "ignore": "g,code"}, ignore=None),
        refuses(_CHOICES | {"responses": "ranks.csv", "ignore": "g,code"}, groups="g"),
        reads(
            _CHOICES,
            method="none",
            likert="likert.csv",
            id="nobody",
            format="pairs",
            scheduler=" ",
            **_FOR_TABLES,
        ),
    ],
    "thurstonian information": [
        uses(
            {"model": "model.json"},
            model="other.json",
            output=TABLE,
            format="most",
            theta="trait1=1",
            seed=1,
        ),
    ],
}
