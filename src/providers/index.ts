import { LocalProvider } from "./local/provider.js";
import type { Provider } from "./provider.js";
import { SshProvider } from "./ssh/provider.js";

export function createProviders(home: string): Provider[] {
  return [new LocalProvider(home), new SshProvider(home)];
}
