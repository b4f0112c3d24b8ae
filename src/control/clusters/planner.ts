import { SkyliftError } from "../../base/errors.js";
import type { Request } from "../../plan/fit.js";
import { countGpus, gpuMatches } from "../../plan/gpu-names.js";
import type { Claim, Offer } from "../../plan/offer.js";
import { type Placement, placeCluster } from "../../plan/placement.js";
import { explainShortage, freeGpus } from "../../plan/shortage.js";
import type { ProviderCheck } from "../../protocol/api.js";
import type { Listing, Provider } from "../../providers/provider.js";
import type { Config } from "../../task/config.js";
import type { Infra } from "../../task/infra.js";
import type { Resources } from "../../task/resources.js";

/** What the providers have for each of a task's alternatives. */
export interface Survey {
  tried: { resources: Resources; offers: Offer[] }[];
  unreachable: string[];
  notes: string[];
}

const isAllowed = ({ name }: Provider, config: Config): boolean => config.allowed_clouds?.includes(name) ?? true;

function missingProvider(cloud: string, providers: readonly Provider[]): SkyliftError {
  const names = providers.map(({ name }) => name);
  const cause = names.includes(cloud)
    ? `${cloud} is not among the config's allowed_clouds. Add it there.`
    : `This version of Skylift has no provider for ${cloud}; it has ${names.join(" and ")}. Choose one with --infra, as in --infra local or --infra ssh/HOST.`;
  return new SkyliftError("invalid", cause);
}

/** The providers that may serve `infra`. */
function candidates({ cloud }: Infra, providers: readonly Provider[], config: Config): Provider[] {
  const allowed = providers.filter((provider) => isAllowed(provider, config));
  if (cloud !== undefined) return allowed.filter(({ name }) => name === cloud);
  const setUp = allowed.filter((provider) => !provider.lastResort && provider.check(config) === undefined);
  return setUp.length > 0 ? setUp : allowed.filter(({ lastResort }) => lastResort);
}

export async function survey(task: Request, providers: readonly Provider[], config: Config): Promise<Survey> {
  const listings = new Map<string, Promise<Listing>>();
  const notes = new Set<string>();
  const tried = await Promise.all(
    task.resources.options.map(async (resources) => {
      const { infra } = resources;
      const asked = candidates(infra, providers, config).map((provider) => {
        if (provider.lastResort && infra.cloud === undefined) {
          notes.add(`No other compute is set up, so this runs on ${provider.name}, this machine.`);
        }
        const key = JSON.stringify([provider.name, infra.region, infra.zone]);
        const listing = listings.get(key) ?? provider.offers(infra, config);
        listings.set(key, listing);
        return listing;
      });
      return { resources, offers: (await Promise.all(asked)).flatMap(({ offers }) => offers) };
    }),
  );
  if (listings.size === 0) {
    const cloud = task.resources.options[0]?.infra.cloud;
    throw cloud
      ? missingProvider(cloud, providers)
      : new SkyliftError("invalid", "The config's allowed_clouds leaves nothing to run on. Add local or ssh to it.");
  }
  const unreachable = (await Promise.all(listings.values())).flatMap((listing) => listing.unreachable);
  return {
    tried,
    unreachable: [...new Set(unreachable.map(({ host, reason }) => `Cannot use ${host}: ${reason}`))],
    notes: [...notes],
  };
}

/** Every way to give the task a cluster, best first. Throws if there is none. */
export function rank(
  task: Request,
  { tried, unreachable }: Survey,
  claims: readonly Claim[],
): [Placement, ...Placement[]] {
  const { roles, minNodes = task.numNodes } = task;
  const withNodes = (count: number): Placement[] =>
    tried.flatMap(({ resources, offers }) => {
      const affordable = offers.filter(({ hourlyCost }) => hourlyCost <= (resources.max_hourly_cost ?? hourlyCost));
      return placeCluster(resources, count, affordable, claims, roles);
    });
  // As many nodes as there is room for.
  let [fewest, most] = [minNodes, task.numNodes];
  while (fewest < most) {
    const middle = Math.ceil((fewest + most) / 2);
    if (withNodes(middle).length > 0) fewest = middle;
    else most = middle - 1;
  }
  const placements = withNodes(fewest);
  const [best, ...rest] = task.resources.ordered ? placements : placements.sort((a, b) => a.hourlyCost - b.hourlyCost);
  if (!best) throw explainShortage(tried, { numNodes: minNodes, roles }, claims, unreachable);
  return [best, ...rest];
}

/** What each provider has, or the one that `infra` names. With `gpu`, only GPUs that match it are listed. */
export async function checkProviders(
  providers: readonly Provider[],
  config: Config,
  claims: readonly Claim[],
  infra: Infra,
  gpu?: string,
): Promise<ProviderCheck[]> {
  const chosen = providers.filter(
    (provider) => (infra.cloud ?? provider.name) === provider.name && isAllowed(provider, config),
  );
  if (infra.cloud !== undefined && chosen.length === 0) throw missingProvider(infra.cloud, providers);
  return Promise.all(
    chosen.map(async (provider) => {
      const hint = infra.region === undefined ? provider.check(config) : undefined;
      const { offers, unreachable } = hint ? { offers: [], unreachable: [] } : await provider.offers(infra, config);
      const working = offers.map((offer) => {
        const matching = offer.gpus.filter((candidate) => gpu === undefined || gpuMatches(gpu, candidate));
        const gpus = [...countGpus(matching)].map(([name, count]) => {
          const memory_gb = Math.round(matching.find((candidate) => candidate.name === name)?.memoryGb ?? 0);
          return { name, memory_gb, count, free: freeGpus(offer, name, claims) };
        });
        return {
          infra: offer.infra,
          host: offer.host,
          problem: null,
          cpus: offer.cpus,
          memory_gb: offer.memoryGb,
          gpus,
        };
      });
      const broken = unreachable.map(({ infra, host, reason }) => ({
        infra,
        host,
        problem: reason,
        cpus: null,
        memory_gb: null,
        gpus: [],
      }));
      return {
        provider: provider.name,
        ok: !hint && broken.length === 0,
        hint: hint ?? null,
        hosts: [...working, ...broken],
      };
    }),
  );
}
