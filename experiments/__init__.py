"""The paper's experiments. Run them with `python -m experiments`.

An experiment is a function `(out: Path) -> list[Claim]` that writes its figures and tables to
`out`. To add one, write a module for it and list it in `EXPERIMENTS` in `__main__.py`.
"""
