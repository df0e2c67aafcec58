"""Text as pdfLaTeX can set it, with no package."""

import re
import unicodedata

_ASCII = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    # Braces keep a bracket or a star from being read as an argument of the \\ that ends the row above.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",  # babel makes the plain sign a command in many languages
}
_MATH = dict(
    re.findall(
        r"(\S)(\S+)",
        r"""α\alpha β\beta γ\gamma δ\delta ε\epsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda μ\mu ν\nu ξ\xi οo
        π\pi ρ\rho ς\varsigma σ\sigma τ\tau υ\upsilon φ\phi χ\chi ψ\psi ω\omega ϑ\vartheta ϱ\varrho ϖ\varpi
        Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Υ\Upsilon Φ\Phi Ψ\Psi Ω\Omega ∆\Delta
        −- ≤\le ≥\ge ⩽\le ⩾\ge ≦\le ≧\ge ≠\ne ≈\approx ≡\equiv ∼\sim ≃\simeq ≅\cong ≪\ll ≫\gg ∝\propto ∓\mp ∞\infty
        √\surd ∑\sum ∏\prod ∫\int ∂\partial ∇\nabla ∈\in ∉\notin ⊂\subset ⊆\subseteq ∩\cap ∪\cup ∅\emptyset
        ∧\wedge ∨\vee ∀\forall ∃\exists ⊥\perp ∥\parallel ∣\mid ⋅\cdot ∙\cdot ∗\ast ∘\circ ⊕\oplus ⊗\otimes ′' ″''
        →\to ←\gets ↔\leftrightarrow ↑\uparrow ↓\downarrow ⇒\Rightarrow ⇐\Leftarrow ⇔\Leftrightarrow ℓ\ell
        ★\star ☆\star ✓\surd ✔\surd ✗\times ⟨\langle ⟩\rangle""",
    )
)
# Greek capitals that look like Latin ones, and signs that are a variety of an ASCII one.
_ALIKE = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ‐‑‒⁄∕ʼʻ", "ABEZHIKMNOPTX---//'‘", strict=True))
_T1_ONLY = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų‚„‹›"  # not in the default font encoding
_NATIVE = {*map(chr, range(0xA1, 0x180)), *"ȘșȚț–—‘’“”†‡•…‰€™№℃"} - {*"ĦħĸĿŀŉŦŧſ"}
_TEXT_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0323", "`'^~=u.\"rvd", strict=True)
)
_MATH_ACCENTS = {
    "\u0301": "acute",
    "\u0302": "hat",
    "\u0303": "tilde",
    "\u0304": "bar",
    "\u0305": "bar",
    "\u0307": "dot",
    "\u0308": "ddot",
}


def escape(text: str, unknown: set[str]) -> str:
    """LaTeX source for ``text``. A character that has none stays as it is, and is added to ``unknown``."""
    visible = "".join(sign for sign in " ".join(text.split()) if unicodedata.category(sign) not in ("Cc", "Cf"))
    pieces = []
    for letter in re.findall(r".[\u0300-\u036f]*", unicodedata.normalize("NFC", visible)):
        if (source := _source(letter)) is None:
            unknown.add(letter)
        pieces.append(letter if source is None else source)
    return re.sub("-(?=-)", "-{}", "".join(pieces))


def _source(letter: str) -> str | None:
    """For one character with its accents."""
    letter = _ALIKE.get(letter, letter)
    if letter.isascii():
        return _ASCII.get(letter, letter)
    if letter in _MATH:
        return f"${_MATH[letter]}$"
    if len(letter) == 1 and letter in _T1_ONLY:
        return rf"{{\fontencoding{{T1}}\selectfont {letter}}}"
    if letter in _NATIVE:
        return letter
    base, *accents = list(unicodedata.normalize("NFD", letter))
    base = _ALIKE.get(base, base)
    if accents:
        if base in _MATH and len(accents) == 1 and accents[0] in _MATH_ACCENTS:
            return rf"$\{_MATH_ACCENTS[accents[0]]}{{{_MATH[base]}}}$"
        if base.isascii() and base.isalpha() and len(accents) == 1 and accents[0] in _TEXT_ACCENTS:
            return rf"\{_TEXT_ACCENTS[accents[0]]}{{{base}}}"
        return None
    # Superscripts, fractions, ligatures and full-width letters are other characters in another shape.
    plain = unicodedata.normalize("NFKC", letter)
    parts = [None] if plain == letter else [_source(sign) for sign in plain]
    if None in parts:
        return None
    source = "".join(map(str, parts))
    shape = unicodedata.decomposition(letter).partition(" ")[0]
    return rf"\text{shape[1:-1]}script{{{source}}}" if shape in ("<super>", "<sub>") else source
