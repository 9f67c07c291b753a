"""`ndnweave token`."""

import sys
import time
from pathlib import Path

import click

from ndnweave import outputs
from ndnweave.control.messages import SignedPolicy
from ndnweave.control.observer import observing
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.deploy.credentials import OPERATOR
from ndnweave.deploy.files import write
from ndnweave.deploy.keyring import Keyring
from ndnweave.errors import BadInput, Failure
from ndnweave.scenario.units import parse_seconds
from ndnweave.site import AUTHORITY, POLICY
from ndnweave.terminal.tables import print_table
from ndnweave.trust import bearer
from ndnweave.trust.policy import Policy
from ndnweave.wire import names

_LONGEST = 3_650 * 86_400
_ROUNDS, _ROUND_SECONDS = 5, 2.0
"""Of publishing a policy, and of asking the routers which they follow."""


def _issue(keyring: Keyring, prefix: str, expires: str) -> str:
    name = names.parse(prefix, may_be_root=True)
    try:
        seconds = parse_seconds(expires)
    except ValueError:
        seconds = 0
    if not 1 <= seconds <= _LONGEST:
        raise BadInput(f"--expires {expires!r} is not from 1s to 3650d: write it like 12h or 30d")
    private = tuple(map(names.parse_any, keyring.policy.private))
    if not names.overlaps(name, private):
        known = ", ".join(keyring.policy.private) or "none"
        click.echo(
            f"warning: nothing at {prefix} is private; the private prefixes: {known}", err=True
        )
    return keyring.issue(names.uri(name), seconds)


def _list(keyring: Keyring) -> None:
    rows = []
    for token in keyring.tokens:
        state = "expired" if token.exp <= time.time() else "valid"
        state = "revoked" if token.jti in keyring.policy.revoked_tokens else state
        until = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(token.exp))
        rows.append([token.jti, token.prefix, until, state])
    print_table(["id", "prefix", "expires", "state"], rows)


def _revoke(keyring: Keyring, given: str) -> str:
    """Returns the token's id."""
    if bearer.is_token(given):
        raise BadInput(
            "other users can read a command line: give the id, or - and the token as input"
        )
    if given == "-":
        if not (token := keyring.policy.token(sys.stdin.read().strip())):
            raise BadInput("the input is not a token of this deployment")
        given = token.jti
    elif not any(token.jti == given for token in keyring.tokens):
        raise BadInput(f"no token has the id {given!r}; see --list")
    keyring.amend(revoked_tokens=sorted({*keyring.policy.revoked_tokens, given}))
    return given


async def _spread(url: BrokerUrl, policy: Policy) -> tuple[list[str], list[str]]:
    """Returns the routers that follow it, and those that are up and do not."""
    async with observing(url) as observer:
        for _ in range(_ROUNDS):
            observer.publish(SignedPolicy(jwt=policy.text))
            statuses = await observer.poll(_ROUND_SECONDS)
            done = {name for name, s in statuses.items() if (s.policy or 0) >= policy.serial}
            if done >= observer.alive():
                break
        return sorted(done), sorted(observer.alive() - done)


def _announce(deployment: Path, keyring: Keyring, revoked: str) -> None:
    for pattern in (f"*/{POLICY}", f"sites/*/{POLICY}"):
        for path in (path for path in deployment.glob(pattern) if path.parent.name != "secrets"):
            write(path, keyring[POLICY], 0o644)
    secrets, done, late, cause = deployment / "secrets", list[str](), list[str](), "no router is up"
    if keyring.broker:
        access = OPERATOR, secrets / f"{OPERATOR}.password", secrets / AUTHORITY
        url = BrokerUrl.parse(keyring.broker).with_access(*access)
        try:
            done, late = lifecycle.run(_spread(url, keyring.policy))
        except Failure as error:
            cause = str(error)
    if late or not done:
        cause = f"{', '.join(late)} did not confirm it" if late else cause
        mend = f"run this again, or copy {POLICY} from any site's folder here to its host"
        raise Failure(f"{revoked} is revoked here, but {cause}: {mend}")
    click.echo(
        f"Revoked {revoked} at {', '.join(done)}. A site that is down learns it on its return."
    )


@click.command()
@click.argument("prefix", required=False)
@click.option(
    "--deployment",
    metavar="DIR",
    type=click.Path(path_type=Path),
    required=True,
    help="What `deploy` wrote.",
)
@click.option("--expires", metavar="TIME", default="30d", show_default=True)
@click.option("--list", "lists", is_flag=True, help="Show the tokens that were given out.")
@click.option("--revoke", metavar="ID", help='End this token, or with "-" the one on the input.')
def command(
    prefix: str | None, deployment: Path, expires: str, lists: bool, revoke: str | None
) -> None:
    """Print a token that lets its holder read what is private at and under PREFIX."""
    if (prefix is not None) + lists + (revoke is not None) != 1:
        raise BadInput("give one of PREFIX, --list and --revoke")
    if not (deployment / "secrets" / POLICY).exists():
        raise BadInput(
            f"{deployment} has no key for tokens: run `ndnweave deploy` with it as --out"
        )
    with outputs.claim(deployment, waits=True):
        keyring = Keyring(deployment / "secrets")
        if lists:
            return _list(keyring)
        if prefix is not None:
            token = _issue(keyring, prefix, expires)
            keyring.save()
            return click.echo(token)
        revoked = _revoke(keyring, revoke or "")
        keyring.save()
        return _announce(deployment, keyring, revoked)
