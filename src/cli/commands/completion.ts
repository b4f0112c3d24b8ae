import { Argument, type Command } from "commander";
import { Skylift } from "../../sdk/index.js";
import { subcommand } from "../flags.js";
import { print } from "../terminal.js";

// Each asks `skylift __complete` with the words so far, and falls back on file names when it has nothing.
const scripts = {
  bash: `_skylift() {
  local IFS=$'\\n'
  COMPREPLY=($(skylift __complete -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null))
}
complete -o default -F _skylift skylift
`,
  zsh: `_skylift() {
  local -a found=(\${(f)"$(skylift __complete -- "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else _files; fi
}
(( $+functions[compdef] )) || { autoload -Uz compinit && compinit }
compdef _skylift skylift
`,
  fish: `function __skylift_complete
  set -l current (commandline -ct)
  skylift __complete -- (commandline -opc)[2..] "$current" 2>/dev/null | string match -r '.+'; or __fish_complete_path "$current"
end
complete -c skylift -f -a '(__skylift_complete)'
`,
};

export function completion(program: Command): void {
  subcommand(
    program,
    "completion",
    "Print the script that makes Tab complete commands, flags and cluster names",
    "completion bash >> ~/.bashrc",
  )
    .addArgument(new Argument("<SHELL>").choices(Object.keys(scripts)))
    .action((shell: keyof typeof scripts) => print(scripts[shell]));

  program
    .command("__complete", { hidden: true })
    .argument("[WORD...]")
    .action(async (words: string[]) => {
      const current = words.at(-1) ?? "";
      const found = (await candidates(program, words.slice(0, -1), current)).filter((word) => word.startsWith(current));
      print(found.map((word) => `${word}\n`).join(""));
    });
}

async function candidates(program: Command, before: string[], current: string): Promise<readonly string[]> {
  let command = program;
  let positionals = 0;
  let awaitingValue: Command["options"][number] | undefined;
  for (const word of before) {
    const child = command.commands.find((each) => [each.name(), ...each.aliases()].includes(word));
    if (awaitingValue) awaitingValue = undefined;
    else if (child) command = child;
    else if (word.startsWith("-")) {
      awaitingValue = command.options.find(
        ({ short, long, required }) => required && (short === word || long === word),
      );
    } else positionals++;
  }
  const help = command.createHelp();
  if (awaitingValue) {
    return awaitingValue.long === "--cluster"
      ? clusterNames()
      : awaitingValue.long === "--infra"
        ? ["local", "ssh"]
        : (awaitingValue.argChoices ?? []);
  }
  if (current.startsWith("-")) return help.visibleOptions(command).flatMap(({ long }) => long ?? []);
  if (command.commands.length > 0) return help.visibleCommands(command).map((each) => each.name());
  const argument =
    command.registeredArguments[positionals] ?? command.registeredArguments.findLast(({ variadic }) => variadic);
  return argument?.name() === "CLUSTER" ? clusterNames() : (argument?.argChoices ?? []);
}

async function clusterNames(): Promise<string[]> {
  return (await new Skylift().status()).map(({ name }) => name);
}
