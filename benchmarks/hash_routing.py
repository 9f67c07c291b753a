"""The hash routing schemes of Saino, Psaras and Pavlou (ICN 2013), on the public interface alone.

Try one with `ndnweave simulate geant --strategies hash,benchmarks/hash_routing.py:Multicast`.
"""

from ndnweave import CooperativeStrategy


class Asymmetric(CooperativeStrategy):
    """After a miss the content takes the shortest path, and its cache gets it only if on that."""

    def serve(self, request, network):
        cache = network.caches[request.content % len(network.caches)]
        if not request.ask(cache):
            request.reply()
            if self.sends_copy(cache, network.path(request.router, *request.servers), network):
                request.store(cache)

    def sends_copy(self, cache, path, network):
        return cache in path


class Multicast(Asymmetric):
    """After a miss the content takes the shortest path, and a copy branches off to its cache."""

    def sends_copy(self, cache, path, network):
        return True
