"""Runs a page of the manual, or a part of one, as one session in the present folder.

Python blocks share a namespace, YAML blocks are configs or parts of one, and of shell blocks the `lsnn`
commands are run. A block whose first line is `# name.ext` is saved under that name. After
`<!-- not run -->` a block is only read.
"""

import re
import shlex
from pathlib import Path

from lsnn_lightning import examples
from lsnn_lightning.cli.commands import _parser
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.training.methods import METHODS

BLOCK = re.compile(r"^(<!-- not run.*?-->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_page(cli, page, name):
    """Gives the namespace of its Python blocks."""
    namespace, methods = {"__name__": "__main__"}, dict(METHODS)
    try:
        for skipped, language, text in BLOCK.findall(page):
            if named := re.match(r"# ([\w-]+\.\w+)\n", text):
                Path(named[1]).write_text(text, "utf-8")
            if language == "python":
                code = compile(text, name, "exec")
                if not skipped:
                    exec(code, namespace)
            elif language == "yaml" and not skipped:
                load_config(cli, text)
            elif language in ("sh", "bash"):
                for words in commands(text):
                    (read_command if skipped else run_command)(cli, words)
    finally:  # a page may add a method
        METHODS.clear()
        METHODS.update(methods)
    return namespace


def load_config(cli, text):
    Path(".example.yaml").write_text(examples.texts()["burgers_shock"], "utf-8")
    Path(".snippet.yaml").write_text(text, "utf-8")
    whole = {"flux", "domain", "t_end", "initial"} <= set(read_config(".snippet.yaml").get("problem", ()))
    result = cli("fit", *([] if whole else ["-c", ".example.yaml"]), "-c", ".snippet.yaml", "--print_config")
    assert result.status == 0, f"{text}\n{result.err}"


def commands(text):
    """The words after `lsnn` in each command, whether it is called directly or by a launcher."""
    for line in re.split(r"\n|&&", text.replace("\\\n", " ")):
        words = shlex.split(line, comments=True)
        starts = [i for i, word in enumerate(words) if Path(word).name in ("lsnn", "lsnn_lightning")]
        if starts and words[0] not in ("cd", "git", "pip"):
            yield words[starts[0] + 1 :]


def run_command(cli, words):
    words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
    result = cli(*words)
    assert result.status == 0, f"{words}\n{result.err}"
    if target:
        Path(target).write_text(result.out, "utf-8")


def read_command(cli, words):
    if words[0] == "examples":
        return run_command(cli, words)
    options, rest = _parser().parse_known_args(words)
    if words[0] != "fit":
        assert not rest
        return
    configs = [word for file in options.config if file.exists() for word in ("-c", file)]
    result = cli("fit", *configs, *rest, "--print_config")
    assert result.status == 0, f"{words}\n{result.err}"
