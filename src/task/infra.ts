/** Where to run: `cloud[/region[/zone]]`. A missing part means any. */
export interface Infra {
  cloud?: string;
  region?: string;
  zone?: string;
}

/** Every name that the format knows, whether or not this version has a provider for it. */
export const cloudNames = [
  ...[
    "local",
    "ssh",
    "docker",
    "slurm",
    "kubernetes",
    "spark",
    "yarn",
    "aws",
    "gcp",
    "azure",
    "runpod",
    "vast",
    "lambda",
  ],
  ...["verda", "hyperstack", "brev", "modal", "softlayer", "openstack", "ibm", "scp", "oci", "vsphere", "cudo", "do"],
  ...["fluidstack", "paperspace", "primeintellect", "nebius", "hyperbolic", "seeweb", "shadeform", "yotta", "mithril"],
];

export function cloudName(text: string): string {
  return text.toLowerCase() === "k8s" ? "kubernetes" : text.toLowerCase();
}

/** Splits an `infra` value, or gives undefined if it has empty or surplus parts. */
export function parseInfra(text: string): Infra | undefined {
  const [first = "", ...rest] = text.trim().replace(/\/$/, "").split("/");
  const cloud = cloudName(first);
  // A Kubernetes context may hold slashes.
  const parts = cloud === "kubernetes" && rest.length > 0 ? [cloud, rest.join("/")] : [cloud, ...rest];
  if (parts.length > 3 || parts.includes("")) return undefined;
  const [name, region, zone] = parts.map((part) => (part === "*" ? undefined : part));
  return { cloud: name, region, zone };
}

export function formatInfra({ cloud, region, zone }: Infra): string | null {
  const text = [cloud, region, zone]
    .map((part) => part ?? "*")
    .join("/")
    .replace(/(^|\/)\*(\/\*)*$/, "");
  return text === "" ? null : text;
}
