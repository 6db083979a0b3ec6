"""The same program as `cirlight`, for a checkout: python train.py fit --help."""

from cirlight.__main__ import main

if __name__ == "__main__":
    main()
