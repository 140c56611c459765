"""How the classes of a default run compare with those of a run twenty times as long."""

from workloads import START, WORKLOADS

import jaxhost

workload = WORKLOADS["A"]
scan = workload.model, workload.parameters(128), dict(zip("xy", START))
short = jaxhost.scan(*scan).attractor
long = jaxhost.scan(*scan, transient=40_000, steps=40_000, max_period=2000).attractor
names = dict(zip(short.flag_values, short.flag_meanings.split()))
print("| class | cells | those that the long run puts elsewhere |\n| --- | ---: | --- |")
for code, name in names.items():
    if total := int((short == code).sum()):
        counts = {
            other: int(((short == code) & (long == key)).sum()) for key, other in names.items()
        }
        found = ", ".join(f"{n} {other}" for other, n in counts.items() if n and other != name)
        print(f"| `{name}` | {total} | {found or 'none'} |")
