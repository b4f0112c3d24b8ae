import fc from "fast-check";
import { expect, test } from "vitest";
import type { Resources } from "../task/resources.js";
import type { Role, RoleName } from "../task/roles.js";
import { gpuMatches, shortGpuName } from "./gpu-names.js";
import type { Claim, Offer } from "./offer.js";
import { placeCluster, unclaimed } from "./placement.js";

function host(name: string, cpus: number, gpus: number, busy: number[] = []): Offer {
  const cards = Array.from({ length: gpus }, (_, id) => ({
    id: String(id),
    name: "A100",
    memoryGb: 40,
    busy: busy.includes(id),
  }));
  return {
    provider: "p",
    infra: "p/g",
    host: name,
    machine: name,
    cpus,
    memoryGb: 64,
    gpus: cards,
    hourlyCost: 0,
    stackable: false,
    details: null,
  };
}

const wants = (cpus: number, gpus: number): Resources => ({
  infra: {},
  cpus: { amount: cpus, orMore: false },
  accelerator: gpus > 0 ? { name: "a100", count: gpus } : undefined,
});

test.each([
  ["NVIDIA A100-SXM4-40GB", 40, "A100"],
  ["NVIDIA A100 80GB PCIe", 80, "A100-80GB"],
  ["NVIDIA H100 80GB HBM3", 79.6, "H100"],
  ["Tesla V100-SXM2-32GB", 32, "V100-32GB"],
  ["NVIDIA GeForce RTX 4090", 24, "RTX4090"],
  ["NVIDIA A10G", 22.5, "A10G"],
])("%s is called %3$s", (product, memoryGb, name) => {
  expect(shortGpuName(product, memoryGb)).toBe(name);
});

test("a request matches its model and memory, and no look-alike", () => {
  const matching = (name: string, memoryGb: number, requests: string[]) =>
    requests.filter((request) => gpuMatches(request, { name, memoryGb }));
  expect(
    matching("A100", 40, ["a100", "A100-40GB", "A100-80GB", "A10", "40GB", "24GB+", "80GB+", "amd:24GB+"]),
  ).toEqual(["a100", "A100-40GB", "40GB", "24GB+"]);
  expect(matching("A100-80GB", 80, ["A100", "a100-80gb", "A100-40GB", "40GB"])).toEqual(["A100", "a100-80gb"]);
  expect(matching("RTX4090", 24, ["4090", "RTX_4090", "rtx 4090", "3090"])).toEqual(["4090", "RTX_4090", "rtx 4090"]);
  expect(matching("T4", 15, ["16GB", "nvidia:16GB+", "L4"])).toEqual(["16GB", "nvidia:16GB+"]);
});

test("GPUs that others use come last, and CPU work stays off GPU hosts", () => {
  const hosts = [host("a", 8, 2, [0, 1]), host("b", 8, 2, [0]), host("c", 8, 0)];
  const where = (resources: Resources) => placeCluster(resources, 1, hosts, [])[0]?.nodes[0]?.claim;
  expect(where(wants(1, 1))).toMatchObject({ machine: "b", gpus: [{ id: "1" }] });
  expect(where(wants(1, 0))).toMatchObject({ machine: "c" });
});

test("clusters get distinct hosts, never overbook one, and are refused only when there is no room", () => {
  const hosts = fc.array(fc.tuple(fc.integer({ min: 1, max: 8 }), fc.nat(4)), { minLength: 1, maxLength: 5 });
  const requests = fc.array(fc.tuple(fc.integer({ min: 1, max: 4 }), fc.nat(2), fc.integer({ min: 1, max: 3 })), {
    minLength: 1,
  });
  fc.assert(
    fc.property(hosts, requests, (sizes, asked) => {
      const offers = sizes.map(([cpus, gpus], index) => host(`h${index}`, cpus, gpus));
      const claims: Claim[] = [];
      for (const [cpus, gpus, count] of asked) {
        const roomy = offers
          .map((offer) => unclaimed(offer, claims))
          .filter((free) => free.cpus >= cpus && free.gpus.filter(({ share }) => share === 1).length >= gpus);
        const nodes = placeCluster(wants(cpus, gpus), count, offers, claims)[0]?.nodes ?? [];
        expect(new Set(nodes.map(({ offer }) => offer.machine)).size).toBe(roomy.length >= count ? count : 0);
        claims.push(...nodes.map(({ claim }) => claim));
        const left = offers.map((offer) => unclaimed(offer, claims));
        expect(
          Math.min(...left.flatMap((free) => [free.cpus, ...free.gpus.map(({ share }) => share)])),
        ).toBeGreaterThanOrEqual(0);
      }
    }),
    { seed: 5 },
  );
});

test("roles never share a GPU, and each node is on a machine that has what its role asks for", () => {
  const role = (name: RoleName, count: number, gpus: number): Role => ({
    ...{ name, count },
    sizes: [{ accelerator: gpus > 0 ? { name: "a100", count: gpus } : null }],
  });
  fc.assert(
    fc.property(fc.array(fc.nat(4), { maxLength: 5 }), fc.nat(3), fc.nat(2), fc.nat(3), (cards, workers, gpus, ps) => {
      const roles = [role("chief", 1, 1), role("worker", workers, gpus), role("ps", ps, 0)];
      const offers = cards.map((count, at) => host(`h${at}`, 16, count));
      const [placement] = placeCluster(wants(1, 0), 1 + workers + ps, offers, [], roles);
      const used = placement?.nodes.flatMap(({ claim }) => claim.gpus.map(({ id }) => `${claim.machine}/${id}`)) ?? [];
      expect(new Set(used).size).toBe(used.length);
      const expected = [1, ...Array(workers).fill(gpus), ...Array(ps).fill(0)];
      if (placement) expect(placement.nodes.map(({ claim }) => claim.gpus.length)).toEqual(expected);
      else expect(cards.filter((count) => count > gpus).length).toBeLessThan(Math.max(1, workers, ps));
    }),
    { seed: 2, numRuns: 300 },
  );
});
