"""Traces for tests and benchmarks. A request is a time, a router and a content."""

POLSKA = {"topology": "sndlib/polska", "cache": "2%", "catalogue": {"count": 300, "size": "16kB"}}
ROUTERS = (
    *("Gdansk", "Bydgoszcz", "Kolobrzeg", "Katowice", "Krakow", "Bialystok"),
    *("Lodz", "Poznan", "Rzeszow", "Szczecin", "Warsaw", "Wroclaw"),
)


def bursts(rng, contents, seconds, mean=20):
    """Each content appears at a random time, and interest in it fades in some seconds."""
    return [
        (start + rng.expovariate(1 / 3), rng.choice(ROUTERS), f"/c/f{299 - number}")
        for number in range(contents)
        for start in [rng.uniform(0, seconds)]
        for _ in range(round(mean / 3 * rng.paretovariate(1.5)) % (20 * mean))
    ]


def steady(rng, contents, seconds, count):
    chosen = rng.choices(range(contents), [rank**-0.8 for rank in range(1, contents + 1)], k=count)
    return [(rng.uniform(0, seconds), rng.choice(ROUTERS), f"/c/f{number}") for number in chosen]


def written(folder, requests, name="trace.csv"):
    lines = (f"{at:.3f},{router},{content}\n" for at, router, content in sorted(requests))
    (folder / name).write_text("time,router,content\n" + "".join(lines))
    return folder / name
