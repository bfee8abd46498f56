#include "config/advice.h"

enum place {
	AT_TOP = 1 << 0,
	IN_ZONE = 1 << 1, /* or in a route */
	IN_ORIGIN = 1 << 2,
	ELSEWHERE = 1 << 3,
	ANYWHERE = AT_TOP | IN_ZONE | IN_ORIGIN | ELSEWHERE,
};

/*
 * The words of nginx and Varnish, and natural guesses. A final "*" stands for any ending. The first
 * row that fits applies.
 */
static const struct hint {
	enum place places;
	const char *words, *text;
} hints[] = {
	{ AT_TOP, "server servers http sites site host name domains vhosts",
	  "each site is a zone, under \"zones\"" },
	{ AT_TOP, "cache cache_dir cache_size storage disk disks path size max_size",
	  "objects are kept in \"stores\"" },
	{ AT_TOP, "port bind address", "addresses go in \"listen\" and \"listen_tls\"" },
	{ AT_TOP, "timeout timeouts", "see \"client_timeouts\", and a zone's \"origin\"" },
	{ AT_TOP, "threads processes", "write \"workers\"" },
	{ AT_TOP, "group", "the daemon takes the groups of its \"user\"" },
	{ AT_TOP, "log logs logging", "requests are logged to \"access_log\"" },
	{ AT_TOP | IN_ZONE, "ssl tls https cert certificate key chain",
	  "write \"certificates\", with \"chain\" and \"key\"" },
	{ IN_ZONE, "name", "a zone's name is the key above its settings" },
	{ IN_ZONE, "domain domains hostname hostnames", "a zone's names go in \"hosts\"" },
	{ IN_ZONE, "url urls server servers proxy target source origins",
	  "the server behind is the \"origin\"" },
	{ IN_ZONE, "port", "ports go in \"listen\" at the top level, or in the origin's URL" },
	{ IN_ZONE, "respond when strip_prefix", "it goes in a route, under \"routes\"" },
	{ IN_ZONE, "status body", "a route's \"respond\" gives a status and a body" },
	{ IN_ZONE, "query ignore parameters vary", "\"cache_key\" says what tells objects apart" },
	{ IN_ZONE, "force_https force_ssl", "write \"https_redirect: true\"" },
	{ IN_ZONE, "rules match prefix path paths",
	  "\"routes\" choose requests, by \"paths\" and \"when\"" },
	{ IN_ZONE, "methods method", "a route's \"when\" chooses requests by method" },
	{ IN_ZONE, "headers header", "write \"request_headers\" or \"response_headers\"" },
	{ IN_ZONE, "redirect redirects", "a route's \"respond\" can redirect" },
	{ IN_ZONE, "max_age lifetime cache_time cache_ttl", "lifetimes are set with \"ttl\"" },
	{ IN_ZONE, "cache_control",
	  "\"ttl\" is for the edge, and \"response_headers\" is for browsers" },
	{ IN_ZONE, "bypass no_cache nocache",
	  "write \"cache: bypass\", in a route for some requests" },
	{ IN_ZONE, "allow deny countries deny_countries jwt signed_link secure_link*",
	  "such rules go under \"access\"" },
	{ IN_ZONE, "purge ban purgers", "\"purge_from\" lists who may purge" },
	{ IN_ZONE, "tags xkey surrogate_key", "\"tag_header\" names the field with the tags" },
	{ IN_ZONE, "rate_limit ratelimit request_rate bandwidth", "see \"limits\"" },
	{ IN_ZONE, "bucket region access_key secret_key", "a bucket's keys go under \"s3\"" },
	{ IN_ZONE | IN_ORIGIN, "timeout timeouts read_timeout",
	  "\"origin\" has \"connect_timeout\" and \"progress_timeout\"" },
	{ IN_ZONE | IN_ORIGIN, "probe health_check healthcheck",
	  "write \"health\" under \"origin\"" },
	{ IN_ZONE | IN_ORIGIN, "weight weights",
	  "an item of the origin's \"urls\" can have a \"weight\"" },
	{ IN_ORIGIN, "user", "send credentials with \"request_headers\"" },
	{ IN_ZONE | IN_ORIGIN, "username password",
	  "send credentials to an origin with \"request_headers\"" },
	{ IN_ORIGIN, "port path scheme address server servers backup ssl tls",
	  "an origin is a whole URL, in \"urls\"" },
	{ IN_ORIGIN, "headers", "write \"request_headers\" one level up" },
	{ IN_ORIGIN, "ca verify insecure",
	  "origins are always verified; name a private authority in \"ca_file\"" },

	{ ANYWHERE, "server_name server_names", "a zone's names go in \"hosts\"" },
	{ ANYWHERE, "proxy_pass upstream upstreams backend backends director",
	  "the server behind a zone is its \"origin\"" },
	{ ANYWHERE, "location locations if",
	  "each of a zone's \"routes\" has \"paths\" and \"when\"" },
	{ ANYWHERE, "return synth", "a route's \"respond\" answers without an origin" },
	{ ANYWHERE, "rewrite", "a route can \"strip_prefix\", or \"respond\" with a redirect" },
	{ ANYWHERE, "root alias index try_files fastcgi_* uwsgi_*",
	  "Ringside serves no files and runs no programs; make a web server the \"origin\"" },
	{ ANYWHERE, "ssl_certificate*", "write \"certificates\", with \"chain\" and \"key\"" },
	{ ANYWHERE, "proxy_set_header",
	  "a zone's \"request_headers\" change what the origin gets" },
	{ ANYWHERE, "add_header proxy_hide_header more_set_headers expires",
	  "a zone's \"response_headers\" change what clients get" },
	{ ANYWHERE, "proxy_cache_path", "objects are kept in \"stores\", at the top level" },
	{ ANYWHERE, "proxy_cache_key hash_data vcl_hash", "a zone has a \"cache_key\"" },
	{ ANYWHERE, "proxy_cache_valid default_ttl", "a zone's \"ttl\" sets lifetimes" },
	{ ANYWHERE, "proxy_cache_use_stale proxy_cache_background_update default_grace",
	  "a zone's \"stale\" and \"grace\" allow old content" },
	{ ANYWHERE, "proxy_cache_bypass proxy_no_cache pass pipe uncacheable",
	  "give those requests a route with \"cache: bypass\"" },
	{ ANYWHERE, "proxy_ignore_headers", "see a zone's \"ttl\", \"cache\" and \"cookies\"" },
	{ ANYWHERE, "proxy_cache_purge", "a zone's \"purge_from\" lists who may purge" },
	{ ANYWHERE, "proxy_cache proxy_cache_lock* proxy_cache_revalidate slice do_stream",
	  "that is always on; remove the line" },
	{ ANYWHERE,
	  "proxy_connect_timeout proxy_read_timeout proxy_send_timeout "
	  "first_byte_timeout between_bytes_timeout",
	  "a zone's \"origin\" has \"connect_timeout\" and \"progress_timeout\"" },
	{ ANYWHERE, "proxy_redirect", "see \"rewrite_locations\" under a zone's \"origin\"" },
	{ ANYWHERE, "proxy_ssl_*",
	  "origins are always verified; see \"ca_file\" under \"origin\"" },
	{ ANYWHERE, "gzip* do_gzip", "a zone's \"compress\" is on by default" },
	{ ANYWHERE, "limit_req* limit_rate*", "see a zone's \"limits\"" },
	{ ANYWHERE, "acl", "a zone's \"access\" and \"purge_from\" list networks" },
	{ ANYWHERE, "error_page", "a zone has \"error_pages\"" },
	{ ANYWHERE, "esi do_esi ssi", "Ringside does not assemble pages from parts" },
	{ ANYWHERE, "vcl vcl_* sub", "Ringside runs no scripts; see a zone's \"routes\"" },
	{ ANYWHERE, "worker_processes", "write \"workers\" at the top level" },
	{ ANYWHERE, "worker_connections", "write \"max_connections\" at the top level" },
	{ ANYWHERE, "keepalive_timeout send_timeout client_header_timeout",
	  "see \"client_timeouts\" at the top level" },
	{ ANYWHERE, "resolver", "write \"name_servers\" at the top level" },
	{ ANYWHERE, "set_real_ip_from real_ip_header",
	  "write \"trusted_proxies\" at the top level" },
	{ ANYWHERE, "log_format", "\"access_log\" has a \"format\"" },
	{ ANYWHERE, "http2", "that is always on with TLS; remove the line" },
	{ ANYWHERE, "error_log", "errors go to standard error" },
	{ ANYWHERE, "include", "the configuration is one file; YAML anchors can repeat a part" },
};

static enum place place_of(const struct reader *reader, const struct value_type *section)
{
	if (section == reader->root)
		return AT_TOP;
	if (section->noun || section->overrides)
		return IN_ZONE;
	return reader->key && strcmp(reader->key->name, "origin") == 0 ? IN_ORIGIN : ELSEWHERE;
}

static const char *find_hint(struct slice name, enum place place)
{
	for (size_t i = 0; i < ARRAY_LENGTH(hints); i++) {
		struct slice rest = slice_from_string(hints[i].words);

		while (hints[i].places & place && rest.length) {
			struct slice word = slice_cut(&rest, ' '), start = name;

			if (slice_ends_with(word, SLICE("*"))) {
				word.length--;
				start.length = MIN(name.length, word.length);
			}
			if (slice_equal_nocase(start, word))
				return hints[i].text;
		}
	}
	return NULL;
}

static const struct key *find_own_key(const struct value_type *section, const char *name)
{
	return schema_find_key(section, name)
		       ?: (section->overrides ? schema_find_key(section->overrides, name) : NULL);
}

/* The nearest key above `name` that would take it, had it been indented further. */
static const char *find_parent(const struct value_type *section,
			       const struct document_node *mapping,
			       const struct document_node *name)
{
	const char *parent = NULL;

	for (size_t i = 0; i < mapping->count && mapping->items[i] != name; i += 2) {
		const struct key *key = find_own_key(section, mapping->items[i]->text.data);

		if (key && !(key->flags & KEY_NAMED) && schema_find_key(key->type, name->text.data))
			parent = key->name;
	}
	return parent;
}

/* A long word of another program that merely contains a key's name did not stand for that key. */
static void consider_keys(struct suggestion *suggestion, const struct value_type *section,
			  unsigned left_out)
{
	for (const struct key *key = section->keys; key->name; key++)
		if (!(key->flags & left_out) && suggestion->word.length <= strlen(key->name) + 3)
			suggestion_consider(suggestion, key->name);
}

/* A word that is part of several keys could stand for any of them. */
static bool is_ambiguous(const struct value_type *section, const char *word)
{
	size_t count = 0;

	for (const struct key *key = section->keys; key->name; key++)
		count += strcasestr(key->name, word) != NULL;
	return count > 1;
}

static void list_keys(struct reader *reader, const struct value_type *section,
		      const struct document_node *name)
{
	struct error known = { "" };

	for (const struct key *key = section->keys; key->name; key++)
		schema_append_word(&known, key->name);
	if (section->overrides)
		schema_append_word(&known, "and most of those one level up");
	reader_report(reader, name->line, "unknown key \"%.64s\"; the keys here are %s",
		      name->text.data, known.text);
}

/* Only what lies next to the place is looked at: a namesake elsewhere is another feature. */
void advice_refuse_key(struct reader *reader, const struct value_type *section,
		       const struct document_node *mapping, const struct document_node *name)
{
	const char *word = name->text.data, *parent = find_parent(section, mapping, name);
	const char *hint = find_hint(name->text, place_of(reader, section));
	const struct key *zones = schema_find_key(section, "zones");
	const struct value_type *outer = reader->outer_section;
	struct suggestion suggestion = { .word = name->text };
	unsigned line = name->line;

	consider_keys(&suggestion, section, 0);
	if (section->overrides)
		consider_keys(&suggestion, section->overrides, KEY_FIXED);

	bool is_slip = suggestion.best && suggestion.distance <= 1;
	bool is_outer = outer && find_own_key(outer, word);
	bool is_of_zone = section == reader->root && zones && schema_find_key(zones->type, word);

	if (parent && !is_slip)
		reader_report(reader, line, "\"%s\" belongs under \"%s\"", word, parent);
	else if (hint && !is_slip)
		reader_report(reader, line, "unknown key \"%.64s\"; %s", word, hint);
	else if (is_of_zone && !is_slip)
		reader_report(reader, line, "\"%s\" belongs in a zone, under \"zones\"", word);
	else if (is_outer && !is_slip)
		reader_report(reader, line, "\"%s\" belongs %s", word,
			      outer == reader->root ? "at the top level" : "one level up");
	else if (is_slip || (suggestion.best && !is_ambiguous(section, word)))
		reader_report(reader, line, "unknown key \"%s\"; did you mean \"%s\"?", word,
			      suggestion.best);
	else
		list_keys(reader, section, name);
}
