# Writes ringside.yaml(5): all of the first Markdown page given, and the others' tables of keys.

function replace(text, from, to,    done, at) {
	while ((at = index(text, from))) {
		done = done substr(text, 1, at - 1) to
		text = substr(text, at + length(from))
	}
	return done text
}

function literal(text) {
	text = replace(replace(text, "\\", "\\e"), "-", "\\-")
	return "\\&" replace(text, "'", "\\(aq")
}

# A link keeps its words, and names the page if that is another.
function without_links(text,    link, page) {
	while (match(text, /\[[^]]*\]\([^)]*\)/)) {
		split(substr(text, RSTART + 1, RLENGTH - 2), link, /\]\(/)
		page = link[2]
		sub(/#.*/, "", page)
		page = page ? page : (is_main ? "" : page_name)
		text = substr(text, 1, RSTART - 1) link[1] (page ? " (" page ")" : "") \
			substr(text, RSTART + RLENGTH)
	}
	return text
}

function prose(text,    parts, count, i, out) {
	count = split(literal(without_links(text)), parts, "`")
	for (i = 1; i <= count; i++)
		out = out (i % 2 ? parts[i] : "\\fB" parts[i] "\\fR")
	return out
}

function row(    cells, count, i) {
	count = split(substr($0, 2), cells, "|") - 1
	for (i = 1; i <= count; i++)
		gsub(/^ +| +$/, "", cells[i])
	print ".TP\n" prose(cells[1])
	for (i = count; i > 1; i--) {
		if (has_keys && i == 2 && cells[i])
			print cells[i] == "required" ? "Required." : prose("Default: " cells[i] ".")
		else if (cells[i])
			print prose(cells[i])
	}
}

BEGIN {
	print ".TH RINGSIDE.YAML 5 \"\" Ringside \"File Formats\"\n.ad l\n.nh\n.SH NAME"
	print "ringside.yaml \\- configuration of a Ringside node"
}

FNR == 1 {
	is_main = NR == 1
	page_name = FILENAME
	sub(/.*\//, "", page_name)
	title = is_main ? "Description" : substr($0, 3)
}

/^```/ {
	in_code = !in_code
	if (is_main)
		print in_code ? ".IP\n.EX" : ".EE"
	next
}

in_code {
	if (is_main)
		print literal($0)
	next
}

/^#/ {
	if (is_main)
		print ".SH " toupper(FNR == 1 ? title : substr($0, index($0, " ") + 1))
	next
}

/^\|/ {
	if (++table_line == 1)
		has_keys = /^\| key \|/
	if (has_keys && !is_main && title) {
		print ".SH " toupper(title) "\n" prose("These keys are explained in " page_name ".")
		title = ""
	}
	if (table_line > 2 && (is_main || has_keys))
		row()
	next
}

{
	table_line = 0
	if (is_main && $0)
		print (!in_paragraph || /^- / ? ".PP\n" : "") prose($0)
	in_paragraph = $0 != ""
}

END {
	print ".SH SEE ALSO\n.BR ringside (1)"
}
