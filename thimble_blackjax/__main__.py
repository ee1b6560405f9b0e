"""``python -m thimble_blackjax`` is the ``thimble`` command."""

from thimble_blackjax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
