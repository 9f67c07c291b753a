"""Simulated time."""

import heapq
from itertools import count


class Clock:
    def __init__(self):
        self.now = 1000.0
        self._events = []
        self._order = count()

    def after(self, delay, action):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action))

    def time(self):
        return self.now

    def call_at(self, when, action):
        heapq.heappush(self._events, (max(when, self.now), next(self._order), action))

    def wake_at(self, when, action):
        self.call_at(when, lambda: action(self.now))

    def every(self, interval, action, while_=lambda: True):
        def fire():
            if while_():
                action(self.now)
                self.after(interval, fire)

        self.after(interval, fire)

    def until(self, condition, limit=60.0):
        deadline = self.now + limit
        while not condition():
            assert self._events, "nothing is left to happen"
            assert self.now < deadline, f"still waiting after {limit} simulated seconds"
            self.now, _, action = heapq.heappop(self._events)
            action()

    def jump(self, seconds):
        """As if everything had been suspended for so long."""
        self.now += seconds
        self._events = [(when + seconds, *rest) for when, *rest in self._events]

    def run(self, seconds):
        done = []
        self.after(seconds, lambda: done.append(True))
        self.until(lambda: done, seconds + 1)
