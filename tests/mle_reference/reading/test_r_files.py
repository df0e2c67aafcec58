"""Files that R itself writes, against what R says is in them."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle

R_SCRIPT = """
d <- data.frame(
  y = ordered(c("low", "high", NA), c("low", "mid", "high")), g = factor(c("b", "a", "b"), c("b", "a")),
  n = c(1L, NA, 3L), id = 1:3, x = c(0.5, NA, -1), ok = c(TRUE, NA, FALSE), s = c("Z\\u00fcrich", NA, "NA"),
  code = as.character(c(1, 2.5, 10)), day = as.Date(c("2024-01-02", NA, "1969-12-31")),
  at = as.POSIXct("2024-07-01 12:00", tz = "Europe/Zurich"), row.names = c("u", "v", "w"))
d$z <- scale(c(1, 2, 3))
d$nested <- list(1, 2:3, "a")
d$coded <- structure(c(2, 9, 1), labels = c(no = 1, yes = 2, refused = 9), na_values = 9,
                     class = c("haven_labelled_spss", "haven_labelled"))
saveRDS(d, "d.rds"); saveRDS(d, "xz.rds", compress = "xz"); saveRDS(d, "old.rds", version = 2, compress = FALSE)
saveRDS(d, "ascii.rds", ascii = TRUE)
fit <- lm(mpg ~ wt, mtcars); f <- function() stop("never run"); delayedAssign("lazy", file.create("ran"))
save(d, fit, f, file = "one.RData", compress = "bzip2"); save(d, lazy, file = "lazy.rda", eval.promises = FALSE)
save(d, iris, file = "two.rda"); saveRDS(fit, "fit.rds"); saveRDS(as.matrix(cars), "matrix.rds")

set.seed(1); n <- 400
x <- c(NA, NaN, Inf, -Inf, 0, 0.1 * 3, 1e5, 1e-4, 1e15, 1e15 + 2, 2^53, 1 / 3, 100000.5, 1e-300, -1e5,
       signif(rnorm(n - 15) * 10^sample(-20:20, n - 15, TRUE), sample(1:13, n - 15, TRUE)))
some <- function(values) sample(values, n, TRUE)
kinds <- function() {
  k <- data.frame(rising = 1:n, falling = n:1, negative = 5:(6 - n), beyond = 3e9:(3e9 - n + 1), halves = 0.5:n)
  k$real_run <- as.numeric(n:1); k$sorted <- sort(some(c(1.5, 2, 7))); k$sorted_text <- sort(some(letters))
  k$text_of_reals <- as.character(x); k$text_of_integers <- as.character(some(c(NA, 100000L, -3L)))
  k$text_of_run <- as.character(n:1); k$text_of_truth <- as.character(some(c(NA, TRUE)))
  options(scipen = 5); k$scipen <- as.character(x); options(scipen = 0)
  k$words <- some(c("a", " a", "A", "", ".", "NA", NA, "\\u4e2d", iconv("\\u00e9", "UTF-8", "latin1")))
  k$factor_of_reals <- factor(some(c(0.1 * 3, 2, NA))); k$bands <- cut(rnorm(n), 3); k$as_is <- I(some(c("u", NA)))
  k$na_level <- addNA(factor(some(c("never", "former", NA)))); k$truth <- some(c(TRUE, FALSE, NA))
  k$day <- as.Date("2020-01-01") + n:1; k$whole_day <- structure(n:1, class = "Date"); k$reals <- x
  k$span <- as.difftime(some(c(30, 0.5, NA)), units = "hours"); k$empty <- NA; k$named <- setNames(n:1, 1:n)
  k
}
k <- kinds(); saveRDS(k, "kinds.rds"); saveRDS(k, "kinds-text.rds", ascii = TRUE)
model <- glm(am ~ wt, binomial, mtcars); test <- t.test(1:9); bytes <- as.raw(1:5); base <- asNamespace("base")
curve <- loess(mpg ~ wt, mtcars); hidden <- new.env(); package <- as.environment("package:stats"); compiled <- lm
list2env(setNames(as.list(1:1500), paste0("v", 1:1500)), globalenv())
others <- c("model", "test", "bytes", "base", "curve", "hidden", "package", "compiled", paste0("v", 1:1500))
for (ascii in c(FALSE, TRUE))
  suppressWarnings(save(list = c(others, "k"), file = paste0(ascii, ".RData"), ascii = ascii))
said <- lapply(k, function(column) {
  text <- if (is.factor(column)) paste(column) else if (is.numeric(column) || inherits(column, "difftime"))
    sprintf("%.17g", as.numeric(column)) else enc2utf8(as.character(column))
  ifelse(is.na(column), "missing", text)
})
writeLines(c(paste(names(k), collapse = "|"), do.call(paste, c(said, sep = "|"))), "kinds.txt", useBytes = TRUE)
"""


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("needs Rscript to write the files")
    folder = tmp_path_factory.mktemp("r")
    (folder / "write.R").write_text(R_SCRIPT)
    subprocess.run(["Rscript", "write.R"], cwd=folder, check=True, timeout=120)
    return folder


@pytest.mark.parametrize("name", ["d.rds", "xz.rds", "old.rds", "ascii.rds", "one.RData", "lazy.rda"])
def test_r_files(from_r, name):
    """Outside check: what R wrote comes back, type by type."""
    expected = {
        "row_names": ["u", "v", "w"],
        "y": pd.Categorical(["low", "high", None], ["low", "mid", "high"], ordered=True),
        "g": pd.Categorical(["b", "a", "b"], ["b", "a"]),
        "n": [1, None, 3],
        "id": [1, 2, 3],
        "x": [0.5, None, -1],
        "ok": pd.array([True, None, False]),
        "s": ["Zürich", None, "NA"],
        "code": ["1", "2.5", "10"],
        "day": pd.to_datetime(["2024-01-02", None, "1969-12-31"]),
        "at": pd.to_datetime(["2024-07-01 12:00"] * 3),
        "z": [-1.0, 0, 1],
        "coded": pd.Categorical(["yes", None, "no"], ["no", "yes"], ordered=True),
    }
    table = mle.read_table(from_r / name)
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))
    assert "Left out nested" in " ".join(table.attrs["notes"])


def test_choosing_among_r_objects(from_r):
    """Behaviour: sheet= chooses, a matrix serves, and a model or half a file is refused."""
    assert mle.read_table(from_r / "two.rda", sheet="iris").shape == (150, 5)
    assert list(mle.read_table(from_r / "matrix.rds").sum()) == [770, 2149]
    half = io.BytesIO((from_r / "old.rds").read_bytes()[:700])
    for source, message in (
        (from_r / "two.rda", "'d' and 'iris'.*sheet="),
        (from_r / "fit.rds", "no data frame"),
        (half, "cut short"),
    ):
        with pytest.raises(mle.InputError, match=message):
            mle.read_table(source)


@pytest.mark.parametrize("name", ["kinds.rds", "kinds-text.rds", "FALSE.RData", "TRUE.RData"])
def test_every_kind_of_column_is_what_r_prints(from_r, name):
    """Outside check, also among fitted models, functions, raw bytes and 1,500 other objects."""
    said = pd.read_csv(from_r / "kinds.txt", sep="|", dtype=str, keep_default_na=False, na_values="missing")
    table = mle.read_table(from_r / name)
    assert list(table) == list(said)
    for key, column in table.items():
        assert column.isna().tolist() == said[key].isna().tolist(), key
        if column.dtype.kind in "if":
            np.testing.assert_allclose(column, said[key].astype(float), rtol=1e-15, err_msg=key)
        else:
            found = column.dropna().astype(str)
            assert list(found.str.upper() if column.dtype.kind == "b" else found) == list(said[key].dropna()), key


def test_na_as_a_level_keeps_its_rows_and_says_so(from_r):
    """Behaviour: as in R's own models, unless it is declared missing."""
    table = mle.read_table(from_r / "kinds.rds", columns=["na_level"])
    assert table["na_level"].cat.categories.tolist() == ["former", "never", "NA"]
    assert [note.code for note in table.attrs["notes"]] == ["na_level"]
    declared = mle.read_table(from_r / "kinds.rds", missing={"na_level": "NA"})["na_level"]
    assert declared.isna().tolist() == (table["na_level"] == "NA").tolist()
