"""A mkdocs hook that fills each chapter of the API reference from the docstrings of its public names."""

import inspect
import re
import textwrap

import sylvest as sv

PAGE = "reference/api.md"
_SECTION = re.compile(r"^(Args|Attributes):\n((?: +.+\n?)+)", re.MULTILINE)
_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def on_page_markdown(markdown, page, **_):
    return reference(markdown) if page.file.src_uri == PAGE else markdown


def reference(page):
    """The page, with each chapter's entries after what it says under that heading."""
    opening, *chapters = re.split(r"^## ", page, flags=re.MULTILINE)
    written = {chapter.partition("\n")[0]: chapter.rstrip() for chapter in chapters}
    parts = [re.sub(r"\*This is the page's source.*\s+", "", opening).rstrip()]
    for title, modules in sv._CHAPTERS.items():
        names = " ".join(modules.values()).split()
        parts.append(f"## {written.pop(title, title)}")
        parts.append(" · ".join(f"[`{name}`](#sv.{name})" for name in names))
        parts += [entry(name) for name in names]
    return "\n\n".join([*parts, *(f"## {rest}" for rest in written.values())]) + "\n"


def entry(name):
    public, members = getattr(sv, name), sv._MEMBERS.get(name, "").split()
    parts = [f'<a id="sv.{name}"></a>', f"### {name}"]
    if inspect.isfunction(public) or "__init__" in members:
        call = textwrap.fill(
            f"sv.{name}{signature(public)}", 90, subsequent_indent="    ", break_on_hyphens=False
        )
        parts.append(f"```python\n{call}\n```")
    parts.append(as_markdown(inspect.getdoc(public), name))
    for key in members:
        member = getattr(public, key, None)
        if key != "__init__" and callable(member):
            parts.append(f"**`.{key}{signature(member)}`** {as_markdown(inspect.getdoc(member), name)}")
        elif hasattr(member, "__get__") and key != "__init__" and member.__doc__:
            parts.append(f"**`.{key}`** {as_markdown(inspect.getdoc(member), name)}")
    return "\n\n".join(parts)


def signature(function):
    """Without types, and with a long default as an ellipsis."""
    shown = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        if each.kind is each.VAR_KEYWORD:
            shown.append(f"**{each.name}")
        elif each.default is not each.empty:
            default = repr(each.default).replace("'", '"')
            shown.append(f"{each.name}={default if len(default) < 25 else '...'}")
        elif each.name != "self":
            shown.append(each.name)
    return f"({', '.join(shown)})"


def as_markdown(docstring, own):
    prose, examples = _EXAMPLE.split(docstring), _EXAMPLE.findall(docstring)
    prose = [_linked(_SECTION.sub(_as_list, each), own) for each in prose]
    fenced = [*(f"```pycon\n{each}\n```" for each in examples), ""]
    return "".join(text + example for text, example in zip(prose, fenced, strict=True))


def _as_list(section):
    dot, items = "." * (section[1] == "Attributes"), []
    for item in re.split(r"\n(?=\S)", textwrap.dedent(section[2]).strip()):
        names, _, text = " ".join(item.split()).partition(": ")
        items.append(f"- {', '.join(f'**`{dot}{name}`**' for name in names.split(', '))}: {text}\n")
    return "".join(items)


def _linked(text, own):
    """Pages of the manual, and public names that no argument could be mistaken for."""

    def link(found):
        name = found[1]
        is_plain = name in sv.__all__ and name != own and f"**`{name}`**" not in text
        return f"[`{name}`](#sv.{name})" if is_plain else found[0]

    pages = re.sub(r"docs/reference/([\w/]*?(\w+)\.md)", r"[\2](\1)", text)
    return re.sub(r"`(\w+)`", link, pages)
