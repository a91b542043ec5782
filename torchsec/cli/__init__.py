"""The `torchsec` command."""


def main(args: list[str] | None = None) -> None:
    from torchsec.cli import training

    training.main(args)
