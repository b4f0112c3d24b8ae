import { SkyliftError } from "../base/errors.js";
import { plural } from "../base/format.js";
import { describeResources, type Resources } from "../task/resources.js";
import { type Role, resourcesFor } from "../task/roles.js";
import { countGpus } from "./gpu-names.js";
import type { Claim, Offer } from "./offer.js";
import { placeCluster, unclaimed } from "./placement.js";

const maxListed = 20;

export function describeRequest(options: readonly Resources[], numNodes: number, roles?: readonly Role[]): string {
  if (roles) {
    const own = (role: Role): Resources[] => options.flatMap((option) => resourcesFor(role, option));
    return roles.map((role) => `${describeRequest(own(role), role.count)} as ${role.name}`).join("; ");
  }
  const kinds = [...new Set(options.map(describeResources))].filter(Boolean);
  return plural(numNodes, "node") + (kinds.length > 0 ? ` with ${kinds.join(" or ")}` : "");
}

/** How many of the machine's GPUs named `name` are unreserved. */
export function freeGpus(offer: Offer, name: string, claims: readonly Claim[]): number {
  const free = unclaimed(offer, claims).gpus.filter(({ id }) =>
    offer.gpus.some((gpu) => gpu.id === id && gpu.name === name),
  );
  return Number(free.reduce((sum, { share }) => sum + share, 0).toFixed(3));
}

function describeOffer(offer: Offer, claims: readonly Claim[]): string {
  const free = unclaimed(offer, claims);
  const amount = (text: string, total: number, left: number): string =>
    left < total ? `${text} (${Number(left.toFixed(3))} free)` : text;
  const gpus = [...countGpus(offer.gpus)].map(([name, count]) =>
    amount(`${name}:${count}`, count, freeGpus(offer, name, claims)),
  );
  const place = offer.infra.endsWith(offer.host) ? offer.infra : `${offer.infra}, ${offer.host}`;
  const parts = [
    amount(plural(offer.cpus, "CPU"), offer.cpus, free.cpus),
    amount(`${offer.memoryGb} GB`, offer.memoryGb, free.memoryGb),
  ];
  return `${place}: ${[...parts, ...(gpus.length > 0 ? gpus : ["no GPU"])].join(", ")}`;
}

/** Says why nothing fits, and lists what there is. Its code tells whether waiting could help. */
export function explainShortage(
  tried: readonly { resources: Resources; offers: Offer[] }[],
  { numNodes, roles }: { numNodes: number; roles?: readonly Role[] },
  claims: readonly Claim[],
  unreachable: readonly string[],
): SkyliftError {
  const request = describeRequest(
    tried.map(({ resources }) => resources),
    numNodes,
    roles,
  );
  const onlyBusy = tried.some(
    ({ resources, offers }) => placeCluster(resources, numNodes, offers, [], roles).length > 0,
  );
  const machines = [...new Set(tried.flatMap(({ offers }) => offers.map((offer) => describeOffer(offer, claims))))];
  if (machines.length === 0) return new SkyliftError("unreachable", unreachable.join("\n"));
  const lines = [
    onlyBusy ? `There is no room now for ${request}. There is:` : `Nothing here can give ${request}. There is:`,
    ...machines.slice(0, maxListed).map((line) => `  ${line}`),
    ...(machines.length > maxListed ? [`  and ${machines.length - maxListed} more; see \`skylift check\``] : []),
    ...unreachable.slice(0, maxListed).map((line) => `  ${line}`),
    onlyBusy
      ? "Take a cluster down, or wait for room with --retry-until-up."
      : "Ask for less (--gpus, --cpus, --memory, --num-nodes), or name other machines with --infra ssh/HOST.",
  ];
  return new SkyliftError(onlyBusy || unreachable.length > 0 ? "no_capacity" : "invalid", lines.join("\n"));
}
