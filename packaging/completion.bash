# shellcheck shell=bash
# Completes rlbpf from its own --help.

_rlbpf() {
    local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
    local command=("${1/#\~/$HOME}") help word subcommands words
    local list_subcommands='/^Subcommands:/,/^$/s/^  \([a-z][a-z-]*\).*/\1/p'

    help=$("${command[@]}" --help 2>/dev/null) || return
    subcommands=$(sed -n "$list_subcommands" <<<"$help")
    for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        grep -qxFe "$word" <<<"$subcommands" || break
        command+=("$word")
        help=$("${command[@]}" --help 2>/dev/null)
        subcommands=$(sed -n "$list_subcommands" <<<"$help")
    done

    if [[ $current == -* ]]; then
        words=$(sed -n 's/^  \(-.,\)\?\(--[a-z0-9-]*\).*/\2/p' <<<"$help")
    elif [[ $previous == --interface ]]; then
        words=$(command ls /sys/class/net)
    else
        words=$subcommands
    fi
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -o default -F _rlbpf rlbpf
