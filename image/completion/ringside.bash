# Bash completion for ringside. Commands and options come from the program's own --help, so they
# always match the installed version.
# shellcheck shell=bash

_ringside_offer() {
	mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen "$@")
}

_ringside_offer_files() {
	compopt -o filenames 2>/dev/null
	_ringside_offer -f -- "$1"
}

_ringside() {
	local program=${1/#\~/$HOME} current=$2 previous=$3 help usage value
	COMPREPLY=()

	if ((COMP_CWORD == 1)) || [[ ${COMP_WORDS[1]} == help ]]; then
		help=$("$program" --help 2>/dev/null | sed -n 's/^  \([a-z][a-z-]*\) .*/\1/p')
		_ringside_offer -W "$help --help --version" -- "$current"
		return
	fi
	help=$("$program" "${COMP_WORDS[1]}" --help 2>/dev/null) || return
	usage=${help%%$'\n'*}

	# Bash splits "--name=value" into three words.
	[[ $previous == = ]] && previous=${COMP_WORDS[COMP_CWORD - 2]}
	if [[ $previous =~ ^--[a-z-]+$ && $help =~ $'\n  '$previous\ ([^ ]+) ]]; then
		value=${BASH_REMATCH[1]}
		[[ $value =~ FILE|PATH|SOCKET|DIRECTORY ]] && _ringside_offer_files "$current"
	elif [[ $current == -* ]]; then
		_ringside_offer -W "$(sed -n 's/^  \(--[a-z-]*\).*/\1/p' <<<"$help")" -- "$current"
	elif ((COMP_CWORD == 2)) && [[ $usage =~ [a-z]+(\|[a-z]+)+ ]]; then
		_ringside_offer -W "${BASH_REMATCH[0]//|/ }" -- "$current"
	elif [[ $usage =~ FILE|PATH ]]; then
		_ringside_offer_files "$current"
	fi
	return 0
}

complete -F _ringside ringside
