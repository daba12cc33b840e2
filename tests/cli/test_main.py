import subprocess
import sys

import typer

from ulfd.cli.main import command_tree


def test_a_command_alone_is_the_one_that_the_help_lists():
    commands = typer.main.get_command(command_tree()).commands
    assert {"calibrate", "export-mne", "array"} < commands.keys()
    for name, command in commands.items():
        assert typer.main.get_command(command_tree(name)).commands[name].help == command.help


def test_a_command_on_files_does_not_import_the_client():
    script = "import sys, ulfd.cli.main as cli; cli.command_tree('calibrate'); print('zmq' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
