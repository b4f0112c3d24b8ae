const names = [
  ...[
    "PATH",
    "HOME",
    "USER",
    "LOGNAME",
    "SHELL",
    "LANG",
    "LANGUAGE",
    "TZ",
    "TMPDIR",
    "JAVA_HOME",
    "PYENV_ROOT",
    "RUSTUP_HOME",
    "CARGO_HOME",
  ],
  ...[
    "(DY)?LD_LIBRARY_PATH",
    "XDG_CACHE_HOME",
    "HF_HOME",
    "TORCH_HOME",
    "NODE_EXTRA_CA_CERTS",
    "GIT_SSL_CAINFO",
    "SKYLIFT_(UV|CONDA)_URL",
  ],
  ...["(HTTPS?|ALL|NO)_PROXY", ".*_CA_BUNDLE", "(LC|SSL|PIP|UV|CONDA|CUDA|NCCL|OPENBLAS|HF_HUB|NPM_CONFIG)_.*"],
];
const describesMachine = new RegExp(`^(${names.join("|")})$`, "i");

/**
 * The part of the server's environment that says where this machine's tools, mirrors and
 * certificates are. The rest is from whichever shell happened to start the server, secrets and all.
 */
export function machineEnvironment(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return Object.fromEntries(
    Object.entries(env).filter(([name]) => describesMachine.test(name) && !/TOKEN|SECRET|PASSWORD|AUTH/i.test(name)),
  );
}
