"""What each column of a table is: by its title, or by the scenario's `rename`."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from ..errors import Refused, listing, suggest
from ..files.tables.names import NameMatcher
from ..files.tables.table import Table

IGNORE = "ignore"
_COMMENT_MARKS = "#% "  # a header may be a comment, as in ROS's %time


class Vocabulary:
    """The names that a column may have. `shown` are those that a message offers.

    `tags` are those that a value of the column `agent` may be renamed to. `date_parts` are further values
    of `rename`, which as titles are too common to show where the header is.
    """

    def __init__(
        self,
        names: Iterable[str],
        shown: Iterable[str],
        rename: Mapping[str, str],
        tags: Iterable[str] = (),
        date_parts: Collection[str] = (),
    ) -> None:
        self.tags = NameMatcher(tags)
        self.names = NameMatcher(names)
        self.rename = {title.lstrip(_COMMENT_MARKS) or title: meaning for title, meaning in rename.items()}
        self._renamed = NameMatcher(self.rename)
        for title, meaning in self.rename.items():
            if meaning not in self.names and meaning != IGNORE and meaning.lower() not in date_parts:
                raise Refused(
                    f"'rename' calls the column '{title}' '{meaning}', which is nothing that this table can "
                    f"hold. {suggest(meaning, dict.fromkeys([*shown, IGNORE]))}"
                )

    def key_of(self, title: str) -> str | None:
        """The key of `rename` that a title matches."""
        return self._renamed.match(title) or self._renamed.match(title.lstrip(_COMMENT_MARKS))

    def meaning(self, title: str) -> str | None:
        key = self.key_of(title)
        return self.names.match(title if key is None else self.rename[key])

    def __contains__(self, title: str) -> bool:
        return title in self.names or self._renamed.match(title) is not None


class Header:
    """The columns of a table, by the scenario's names for them. It keeps what each was used for."""

    def __init__(self, table: Table, vocabulary: Vocabulary) -> None:
        self.table = table
        self._uses: dict[int, list[str]] = defaultdict(list)
        self.senders: dict[str, str] = {}  # what `rename` makes of values of the column `agent`
        self._renamed = self._renamed_columns(vocabulary)
        self._names = [
            vocabulary.names.match(self._renamed.get(column, title))
            for column, title in enumerate(table.header)
        ]
        self._columns: dict[str | None, list[int]] = defaultdict(list)
        for column, name in enumerate(self._names):
            self._columns[name].append(column)
        if self.senders and "agent" not in self._columns:
            raise self._no_column(next(iter(self.senders)))

    def find(self, *names: str) -> int | None:
        """The column of the first of these names that has one. A renamed column comes before all others."""
        return self._first({name: self._columns.get(name, []) for name in names})

    def find_unused(self, *names: str) -> int | None:
        """Like `find`, among the columns that serve nothing yet."""
        return self._first(
            {name: [at for at in self._columns.get(name, []) if at not in self._uses] for name in names}
        )

    def find_title(self, title: str) -> int | None:
        """Like `find`, but also by the title that a renamed column has in the file."""
        written = NameMatcher([title])
        renamed = (column for column in self._renamed if self.table.header[column] in written)
        return next(renamed, self.find(title))

    def find_written(self, title: str) -> int | None:
        """The column with this title in the file, or else the one that `rename` calls so."""
        titles = self.table.header
        found = NameMatcher(titles).match(title)
        wanted = NameMatcher([title])
        loose = (at for at in range(len(titles)) if any(one in wanted for one in self.titles_of(at)))
        return next(loose, None) if found is None else titles.index(found)

    def name_of(self, column: int) -> str | None:
        return self._names[column]

    def is_renamed(self, column: int) -> bool:
        return column in self._renamed

    def titles_of(self, column: int) -> list[str]:
        """What `rename` calls it, if anything, and then its title in the file."""
        title = self.table.header[column]
        return [self._renamed[column], title] if column in self._renamed else [title]

    def use(self, column: int, purpose: str) -> None:
        self._uses[column].append(purpose)

    def chosen_by(self, column: int, purpose: str) -> None:
        """Like `use`, but a column that the scenario knows may serve for more."""
        if self._names[column] is None and column not in self._renamed:
            self.use(column, purpose)

    def uses(self) -> dict[str, str]:
        """What each column that was read is, by its title."""
        return {
            self.table.header[column] or f"column {column + 1}": listing(self._uses[column], 6)
            for column in sorted(self._uses)
        }

    def unused_columns(self) -> list[int]:
        """But for those that `rename` says to ignore."""
        return [
            column
            for column in range(len(self.table.header))
            if column not in self._uses and self._renamed.get(column) != IGNORE
        ]

    def unused(self) -> list[str]:
        return [title for column, title in enumerate(self.table.header) if title and column not in self._uses]

    def describe(self) -> str:
        return f"Its columns are {listing(filter(None, self.table.header), 20)}."

    def describe_unused(self) -> str:
        unused = self.unused()
        return f"The columns not used are {listing(unused, 20)}." if unused else "It has no other columns."

    def renaming(self, column: int, meaning: str) -> str:
        """The key that would give a column this meaning, as it is typed in a scenario."""
        return f"'rename: {{{as_key(self.table.header[column])}: {meaning}}}'"

    def _no_column(self, key: str) -> Refused:
        return Refused(f"{self.table.name} has no column '{key}', which 'rename' names. {self.describe()}")

    def _first(self, candidates: dict[str, list[int]]) -> int | None:
        renamed = {name: [at for at in found if at in self._renamed] for name, found in candidates.items()}
        for name, found in [*renamed.items(), *candidates.items()]:
            found = [column for column in found if self.table.header[column] == name] or found
            if len(found) > 1 and not self._are_equal(found):
                raise Refused(
                    f"{self.table.name}: the columns {listing(column + 1 for column in found)} are all "
                    f"called '{name}'. Rename or remove all but one."
                )
            if found:
                return found[0]
        return None

    def _are_equal(self, columns: list[int]) -> bool:
        """Some loggers write the time again before each channel."""
        return len({"\n".join(self.table.cells(column)) for column in columns}) == 1

    def _renamed_columns(self, vocabulary: Vocabulary) -> dict[int, str]:
        titles = self.table.header
        keys = [vocabulary.key_of(title) for title in titles]
        renamed: dict[int, str] = {}
        for key, meaning in vocabulary.rename.items():
            found = [column for column, matched in enumerate(keys) if matched == key]
            found = [column for column in found if titles[column] == key] or found
            if not found:
                tag = vocabulary.tags.match(meaning)
                if tag is None:
                    raise self._no_column(key)
                self.senders[key] = tag
            if len(found) > 1 and meaning != IGNORE and not self._are_equal(found):
                raise Refused(
                    f"{self.table.name}: '{key}' under 'rename' fits the columns "
                    f"{listing(titles[column] for column in found)}. Give the whole title of one, "
                    "or name all columns under 'columns'."
                )
            renamed |= dict.fromkeys(found, meaning)
        return renamed


def as_key(title: str) -> str:
    """A title as it is typed in a scenario."""
    title = title or "COLUMN"
    return title if re.fullmatch(r"\w[\w .()/-]*", title) else '"{}"'.format(title.replace('"', '\\"'))
