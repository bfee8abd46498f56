/* `ringside sign`: makes the links that a zone's access rules ask for. */
#include "base/clock.h"
#include "cli/commands.h"
#include "http/url.h"
#include "node/config.h"
#include "zone/access/access.h"
#include "zone/path.h"
#include "zone/route/route.h"

#define DEFAULT_LIFETIME "1h"

struct terms {
	uint64_t expires_s;
	struct ip client;
	bool directory, for_nginx;
};

static const struct cli_option options[] = {
	{ "config", "FILE", "The configuration that has the zone and its secrets.", false },
	{ "expires", "DURATION", "How long the link works (default " DEFAULT_LIFETIME ").", false },
	{ "expires-at", "TIME", "When it stops working, in seconds since 1970.", false },
	{ "directory", NULL, "Cover the URL's whole directory, as HLS needs.", false },
	{ "client", "ADDRESS", "The address that the link is for, if the rule binds one.", false },
	{ "secure-link", NULL, "Make nginx's kind, where a rule takes both.", false },
	{ 0 },
};

static bool read_terms(const struct cli_arguments *arguments, struct terms *terms,
		       struct error *error)
{
	const char *lifetime = cli_value(arguments, "expires");
	const char *end = cli_value(arguments, "expires-at");
	const char *client = cli_value(arguments, "client");
	int64_t lifetime_ms;

	terms->directory = cli_flag(arguments, "directory");
	terms->for_nginx = cli_flag(arguments, "secure-link");
	if (!cli_flag(arguments, "config"))
		return error_set(error, "--config FILE is needed, for the secrets");
	if (lifetime && end)
		return error_set(error, "give either --expires or --expires-at");
	if (!units_parse_duration(slice_from_string(lifetime ?: DEFAULT_LIFETIME), &lifetime_ms))
		return error_set(error, "--expires takes a duration such as 90s, 1h or 7d");
	terms->expires_s = (uint64_t)(clock_wall_ms() + lifetime_ms) / 1000;

	/* A time in milliseconds would make a link that lasts for ever. */
	if (end && (!slice_to_u64(slice_from_string(end), &terms->expires_s) || !terms->expires_s ||
		    terms->expires_s > UINT32_MAX))
		return error_set(error,
				 "--expires-at takes seconds since 1970, as from `date +%%s`");
	if (client && !ip_parse(&terms->client, slice_from_string(client)))
		return error_set(error, "--client takes an address such as 192.0.2.1");
	return true;
}

static const struct access_rule *find_rule(const struct zone *zone, struct slice path,
					   bool for_nginx)
{
	for (size_t i = 0; i < zone->access.count; i++) {
		const struct access_rule *rule = &zone->access.items[i];

		if ((rule->secure_link || (rule->signed_link && !for_nginx)) &&
		    access_rule_covers(rule, path))
			return rule;
	}
	return NULL;
}

static bool sign_target(const struct zone *zone, const struct token_request *request,
			const struct terms *terms, struct slice *target, struct error *error)
{
	const struct access_rule *rule = find_rule(zone, request->path, terms->for_nginx);

	for (size_t i = 0; !rule && i < zone->routes.count; i++)
		if (route_has_path(&zone->routes.items[i], request->path))
			rule = find_rule(&zone->routes.items[i].zone, request->path,
					 terms->for_nginx);
	if (!rule)
		return error_set(error, "no %s rule of zone \"%s\" covers %.*s",
				 terms->for_nginx ? "secure_link" : "signed_link or secure_link",
				 zone->name.data, SLICE_PRINT(request->path));

	bool for_nginx = terms->for_nginx || !rule->signed_link;
	bool binds = for_nginx ? rule->secure_link->binds_address : rule->signed_link->bind_address;

	if (for_nginx && terms->directory)
		return error_set(error, "only a signed_link can cover a directory");
	if (for_nginx && rule->secure_link->binds_fields)
		return error_set(error, "the expression has header fields or cookies, which only "
					"your application knows");
	if (binds != (terms->client.version != 0))
		return error_set(error, binds ? "this rule binds links to an address; give --client"
					      : "this rule does not bind links to an address; "
						"leave out --client");
	*target = for_nginx ? secure_link_make(rule->secure_link, request, terms->expires_s)
			    : signed_link_make(rule->signed_link, request, terms->expires_s,
					       terms->directory);
	return target->length || error_set(error, "OpenSSL could not compute the signature");
}

static bool print_link(const struct config *config, const char *text, const struct terms *terms,
		       struct arena *arena, struct error *error)
{
	struct http_url url;

	if (!http_url_parse(&url, slice_from_string(text), arena))
		return error_set(error, "\"%s\" is not an http or https URL; write a space as %%20",
				 text);

	const struct zone *zone = config_match_host(config, url.authority);
	struct http_request request = { .method = SLICE("GET"),
					.host = url.authority,
					.target = url.target };
	struct slice target;

	if (!zone)
		return error_set(error, "no zone of %s has the host %.*s", config->file,
				 SLICE_PRINT(url.hostname));
	if (!zone_clean_target(zone, &request.target, arena))
		return error_set(error, "the path of %s is malformed or ambiguous", text);

	struct token_request seen = {
		.request = &request,
		.path = path_decode(http_request_path(&request), arena),
		.client = terms->client,
		.secure = url.secure,
		.arena = arena,
	};

	if (!sign_target(zone, &seen, terms, &target, error))
		return false;
	printf("%s://%.*s%.*s%s\n", url.secure ? "https" : "http", SLICE_PRINT(url.authority),
	       SLICE_PRINT(target), strchr(text, '#') ?: "");
	return true;
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	struct config_flags flags = { .file = cli_value(arguments, "config") };
	struct terms terms = { 0 };
	struct error error;

	if (!read_terms(arguments, &terms, &error))
		return cli_wrong_usage(arguments, "%s", error.text);

	struct config *config = config_load(&flags, &error);
	bool ok = config != NULL;

	for (size_t i = 0; ok && i < arguments->operand_count; i++) {
		struct arena arena;

		arena_init(&arena, HTTP_ARENA_BYTES);
		ok = print_link(config, arguments->operands[i], &terms, &arena, &error);
		arena_release(&arena);
	}
	config_drop(config);
	return ok ? CLI_DONE : cli_fail(&error);
}

const struct cli_command sign_command = {
	.name = "sign",
	.operands = "URL...",
	.summary = "Make expiring signed links.",
	.options = options,
	.min_operands = 1,
	.max_operands = CLI_ANY_NUMBER,
	.run = run,
};
