/**
 * `portmux completion`. The script is made from the commands themselves, so it knows just their options.
 */
import { Argument, Command } from 'commander';
import { exposePortProgram } from './expose-port.js';
import { withExamples } from './main.js';

/** One branch of a `case`. An option's value is one of its choices, or else a file, which the shell completes itself. */
function branch(command: Command): string {
  const options = command.createHelp().visibleOptions(command);
  const flags = (option: (typeof options)[number]): string[] =>
    [option.short, option.long].filter((flag) => flag !== undefined);
  const values = options
    .filter(({ required }) => required)
    .map((option) => `${flags(option).join('|')}) offers='${option.argChoices?.join(' ') ?? ''}' ;;`);
  const choices = command.registeredArguments.flatMap(({ argChoices = [] }) => argChoices);
  const otherwise = `*) [[ $word == -* ]] && offers='${options.flatMap(flags).join(' ')}' || offers='${choices.join(' ')}' ;;`;
  return [
    `    ${command.name()})`,
    '      case $previous in',
    ...[...values, otherwise].map((line) => `        ${line}`),
    '      esac ;;',
  ].join('\n');
}

function script(program: Command, shell: string): string {
  const commands = program
    .createHelp()
    .visibleCommands(program)
    .filter((command) => command.name() !== 'help');
  return `${shell === 'zsh' ? '(( $+functions[compdef] )) || { autoload -U compinit && compinit; }\nautoload -U +X bashcompinit && bashcompinit\n' : ''}_portmux() {
  local word=\${COMP_WORDS[COMP_CWORD]} previous=\${COMP_WORDS[COMP_CWORD-1]} name=\${COMP_WORDS[1]} offers=
  [[ $COMP_CWORD == 1 ]] && name=
  [[ \${COMP_WORDS[0]} == *expose-port ]] && name=expose-port
  case $name in
    '') offers='${commands.map((command) => command.name()).join(' ')} --help --version' ;;
${[...commands, exposePortProgram()].map(branch).join('\n')}
  esac
  COMPREPLY=($(compgen -W "$offers" -- "$word"))
}
complete -o default -F _portmux portmux expose-port
`;
}

export function completionCommand(): Command {
  const command = new Command('completion')
    .description("print a shell's completion script")
    .addArgument(new Argument('<shell>').choices(['bash', 'zsh']))
    .action((shell: string) => void process.stdout.write(script(command.parent as Command, shell)));
  return withExamples(command, 'source <(portmux completion bash)', 'source <(portmux completion zsh)');
}
