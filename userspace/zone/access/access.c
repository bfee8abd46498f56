#include "zone/access/access.h"

#include "zone/path.h"
#include "zone/pattern.h"
#include "zone/route/route.h"

static bool is_named(const struct access_rule *rule, struct slice path, struct arena *arena)
{
	return !rule->paths.count ||
	       patterns_match(&rule->paths, path_fold_letters(path, arena), PATTERN_ANY_CASE);
}

static bool covers_reading(const struct access_rule *rule, struct slice path, struct arena *arena)
{
	if (patterns_match(&rule->except, path, PATTERN_EXACT_CASE))
		return false;

	/* Some origins serve "/a.mp4/" as "/a.mp4". */
	return is_named(rule, path, arena) ||
	       (slice_ends_with(path, SLICE("/")) &&
		is_named(rule, slice_make(path.data, path.length - 1), arena));
}

static bool covers_path(const struct access_rule *rule, struct slice path, struct arena *arena)
{
	return covers_reading(rule, path, arena) ||
	       covers_reading(rule, path_fold(path, arena), arena);
}

/* An origin that passes the decoded path on, as a rewrite or a proxy may, ends it at these. */
static struct slice cut_at_query(struct slice path)
{
	path = slice_cut(&path, '?');
	return slice_cut(&path, '#');
}

bool access_rule_covers(const struct access_rule *rule, struct slice path)
{
	/* Not the request's arena, which many rules could fill. */
	struct arena scratch;

	arena_init(&scratch, HTTP_ARENA_BYTES);

	struct slice start = cut_at_query(path);
	bool covers = covers_path(rule, path, &scratch) ||
		      (start.length < path.length && covers_path(rule, start, &scratch)) ||
		      scratch.overflowed;

	arena_release(&scratch);
	return covers;
}

/* A route must not lead around a rule by calling a protected file by another name. */
static bool covers_request(const struct access_rule *rule, const struct token_request *request)
{
	return access_rule_covers(rule, request->path) ||
	       (request->origin_path.length && access_rule_covers(rule, request->origin_path));
}

static bool refuses_country(const struct access_rule *rule, struct variables *variables)
{
	if (!rule->countries.count && !rule->deny_countries.count)
		return false;

	struct country country = variables_country(variables);

	return country_list_has(&rule->deny_countries, country) ||
	       (rule->countries.count && !country_list_has(&rule->countries, country));
}

bool access_admits_address(const struct zone *zone, const struct token_request *request)
{
	for (size_t i = 0; i < zone->access.count; i++) {
		const struct access_rule *rule = &zone->access.items[i];
		bool refused =
			cidr_list_has(&rule->deny, &request->client) ||
			(rule->allow.count && !cidr_list_has(&rule->allow, &request->client)) ||
			refuses_country(rule, request->variables);

		if (refused && covers_request(rule, request))
			return false;
	}
	return true;
}

bool access_uses_countries(const struct zone *zone)
{
	for (size_t i = 0; i < zone->access.count; i++)
		if (zone->access.items[i].countries.count ||
		    zone->access.items[i].deny_countries.count)
			return true;
	return false;
}

static bool needs_token(const struct access_rule *rule)
{
	return rule->signed_link || rule->secure_link || rule->jwt;
}

static enum access_result check_rule(const struct access_rule *rule,
				     const struct token_request *request, bool *used_authorization)
{
	enum token_result jwt = TOKEN_MISSING, link = TOKEN_MISSING;

	if (rule->jwt)
		jwt = jwt_check(rule->jwt, request, used_authorization);
	if (rule->signed_link && jwt != TOKEN_VALID)
		link = signed_link_check(rule->signed_link, request);
	if (rule->secure_link && jwt != TOKEN_VALID && link != TOKEN_VALID) {
		enum token_result other = secure_link_check(rule->secure_link, request);

		link = MAX(link, other);
	}
	if (jwt == TOKEN_VALID || link == TOKEN_VALID)
		return ACCESS_GRANTED;
	if (rule->jwt && jwt >= link)
		return (enum access_result)(ACCESS_JWT_MISSING + jwt);
	return (enum access_result)(ACCESS_LINK_MISSING + link);
}

enum access_result access_check_tokens(const struct zone *zone, const struct token_request *request,
				       bool *used_authorization)
{
	enum access_result result = ACCESS_GRANTED;

	for (size_t i = 0; result == ACCESS_GRANTED && i < zone->access.count; i++) {
		const struct access_rule *rule = &zone->access.items[i];

		if (needs_token(rule) && covers_request(rule, request))
			result = check_rule(rule, request, used_authorization);
	}
	return result;
}

static void add_name(struct slice_list *list, struct slice name)
{
	if (name.length)
		list->items[list->count++] = name;
}

static void note_tokens(struct zone *zone, const struct access_rule *rule)
{
	if (rule->signed_link)
		add_name(&zone->token_parameters, rule->signed_link->parameter);
	if (rule->secure_link)
		add_name(&zone->token_parameters, rule->secure_link->hash_parameter);
	if (rule->secure_link && rule->secure_link->expires)
		add_name(&zone->token_parameters, rule->secure_link->expires_parameter);
	if (rule->jwt) {
		add_name(&zone->token_parameters, rule->jwt->parameter);
		add_name(&zone->token_cookies, rule->jwt->cookie);
	}
}

static void note_rules(struct zone *zone, const struct zone *holder)
{
	zone->strict_paths |= holder->s3 || (holder->route && holder->route->scope);
	for (size_t i = 0; i < holder->access.count; i++) {
		const struct access_rule *rule = &holder->access.items[i];

		note_tokens(zone, rule);
		zone->has_tokens |= needs_token(rule);
		zone->has_path_tokens |= rule->signed_link != NULL;
		zone->strict_paths |= rule->paths.count || rule->except.count ||
				      rule->signed_link || rule->secure_link;
	}
}

/* Tokens are removed and the path is normalised before the route is known. */
bool access_prepare(struct zone *zone, struct arena *arena)
{
	struct route *routes = zone->routes.items;
	size_t size = zone->access.count * sizeof(struct slice);

	for (size_t i = 0; i < zone->routes.count; i++)
		size += routes[i].zone.access.count * sizeof(struct slice);
	zone->token_parameters = (struct slice_list){ arena_allocate(arena, 4 * size), 0 };
	zone->token_cookies = (struct slice_list){ arena_allocate(arena, size), 0 };
	if (arena->overflowed)
		return false;
	note_rules(zone, zone);
	for (size_t i = 0; i < zone->routes.count; i++)
		note_rules(zone, &routes[i].zone);
	for (size_t i = 0; i < zone->routes.count; i++) {
		struct zone *own = &routes[i].zone;

		own->strict_paths = zone->strict_paths;
		own->has_tokens = zone->has_tokens;
		own->has_path_tokens = zone->has_path_tokens;
		own->token_parameters = zone->token_parameters;
		own->token_cookies = zone->token_cookies;
	}
	return true;
}
