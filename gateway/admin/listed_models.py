"""Finds the keys and the people whose lists of models name something that is being removed."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from gateway.installation import Installation
from gateway.store.errors import StoreError


def lists_naming(installation: Installation, is_removed: Callable[[str], bool]) -> Iterator[tuple[str, str, bool]]:
    """Yields each such key or `user:NAME`, the names concerned, and whether they are all of its list.

    `is_removed` is given each name in lower case. While the store can't be read, there are none.
    """
    from gateway.access.users import SIGNED_IN_PREFIX  # these load the store
    from gateway.admin.access_state import AccessState, present_access

    with suppress(StoreError):
        access = present_access(installation) or AccessState()
        lists = {key.caller.name: key.caller.models for key in access.keys if key.revoked_at is None}
        lists |= {SIGNED_IN_PREFIX + user.name: user.models for user in access.users if user.disabled_at is None}
        for holder, models in lists.items():
            if lost := [name for name in models if is_removed(name.lower())]:
                yield holder, ", ".join(lost), len(lost) == len(models)
