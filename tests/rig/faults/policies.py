"""In one seed of five, an operator revokes tokens and rotates the publisher's key in each storm."""

from functools import cache
from random import Random

from ndnweave.control.messages import SignedPolicy
from ndnweave.deploy import authority
from ndnweave.trust.policy import Policy
from ndnweave.wire import names
from ndnweave.wire.packets import DATA, KEY_LOCATOR, SIGNATURE_INFO, SIGNATURE_VALUE, signer_of
from ndnweave.wire.tlv import element, elements, header


@cache
def policy(serial, key="ours"):
    """By its serial number's time, that many signers are former ones."""
    former = [b"%c" % number for number in range(1, serial)]
    claims = {"private": {"/private": 1}, "former_signers": [signer.hex() for signer in former]}
    public = authority.public_part(_key("ours"))
    return Policy(serial=serial, key=public, **claims).signed(_key(key))


@cache
def _key(name):
    return authority.new_key()


def signing(number):
    """Routers look only at who has signed."""

    def sign(data):
        start = header(data, 0)[1]
        end = max(end for kind, _, end in elements(data, start) if kind < SIGNATURE_INFO)
        info = element(SIGNATURE_INFO, element(KEY_LOCATOR, b"%c" % number))
        return element(DATA, data[start:end] + info + element(SIGNATURE_VALUE, b"signed"))

    return sign


class Policies:
    def __init__(self, network, seed):
        self._network, self._rng, self._serial = network, Random(f"policies {seed}"), 1
        self._files = dict.fromkeys(network.names, 1)
        start_router, start_server = network.start_router, network.start_server

        def with_policy(name):
            start_router(name)
            self._give(name)

        def with_key(name):
            start_server(name)
            network.servers[name].responder.sign_with(signing(self._serial))

        network.start_router, network.start_server = with_policy, with_key

    def change(self):
        """One site gets the file, which may be down. The broker hears old and forged ones too."""
        network, rng = self._network, self._rng
        self._serial += 1
        self._files[site := rng.choice(network.names)] = self._serial
        self._give(site) if site in network.routers else None
        for server in network.servers.values():
            server.responder.sign_with(signing(self._serial))
        said = rng.choice((policy(self._serial), policy(1), policy(99, "forged")))
        if network.broker.up:
            network.broker.publish(SignedPolicy(jwt=said.text))
        return f"the policy {self._serial} is at {site}, and the broker hears {said.serial}"

    def unsettled(self):
        routers = self._network.routers
        serials = {name: router.tables.guard.policy.serial for name, router in routers.items()}
        assert max(serials.values()) <= self._serial, "a forged policy is in force"
        if len(set(serials.values())) > 1 or any(serials[n] < self._files[n] for n in routers):
            yield f"the routers follow the policies {serials}"

    def unrenewed(self):
        """With everything back, what is protected or pinned has the last key's signature."""
        for name in self._network.caches:
            held, pins = (
                self._network.cache(name),
                self._network.routers[name].agent.desk.pinning.pins,
            )
            for origin in self._network.origins.values():
                for content, published in origin.server.responder.publications.items():
                    versioned = names.versioned(content, published.manifest.version)
                    version, signed = held.index.version(versioned), held.metadata.get(versioned)
                    is_assigned = version and any(r.is_assigned for r in version.rows.values())
                    is_kept = signed and (is_assigned or content.startswith(tuple(pins)))
                    if is_kept and signer_of(signed.wire) != b"%c" % self._serial:
                        yield f"{name} has {names.uri(content)} with a former signature"

    def _give(self, name):
        self._network.routers[name].agent.follow(policy(self._files[name]), self._network.clock.now)
