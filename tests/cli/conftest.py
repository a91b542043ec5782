import pytest

from torchsec.cli import main


@pytest.fixture
def refusal(capsys):
    """Runs a command that must fail with one line, and returns that line."""

    def refusal(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(arguments))
        code, printed = stopped.value.code, capsys.readouterr().err
        assert code
        message = code if isinstance(code, str) else printed.strip()
        assert message.startswith("error: ")
        assert len(message.splitlines()) == 1
        return message

    return refusal
