#include "zone/review/review.h"

#include "config/warnings.h"
#include "zone/access/access.h"
#include "zone/review/cover.h"

/* One path pattern and one status of a rule. A rule without paths or statuses has "*" or 0. */
struct demand {
	struct slice path;
	unsigned status;
};

static const struct document_node *nth(const struct document_node *list, size_t index)
{
	return list->kind == DOCUMENT_LIST ? list->items[index] : list;
}

static size_t length_of(const struct document_node *list)
{
	if (!list)
		return 0;
	return list->kind == DOCUMENT_LIST ? list->count : 1;
}

static bool route_takes(const struct zone *zone, size_t earlier, size_t rule, struct demand demand)
{
	const struct route *wide = &zone->routes.items[earlier];
	bool has_path = !wide->paths.count;

	for (size_t i = 0; !has_path && i < wide->paths.count; i++)
		has_path = cover_path(&(struct slice_list){ &wide->paths.items[i].text, 1 },
				      demand.path);
	return has_path && cover_conditions(wide->when, zone->routes.items[rule].when);
}

static bool ttl_takes(const struct zone *zone, size_t earlier, size_t rule, struct demand demand)
{
	const struct ttl_rule *wide = &zone->ttl.items[earlier];

	(void)rule;
	return status_list_has(&wide->statuses, demand.status) &&
	       cover_path(&wide->paths, demand.path);
}

static bool placement_takes(const struct zone *zone, size_t earlier, size_t rule,
			    struct demand demand)
{
	const struct placement_rule *wide = &zone->placement.items[earlier];

	return cover_placement(wide, &zone->placement.items[rule]) &&
	       cover_path(&wide->paths, demand.path);
}

static bool page_takes(const struct zone *zone, size_t earlier, size_t rule, struct demand demand)
{
	(void)rule;
	return status_list_has(&zone->error_pages.items[earlier].statuses, demand.status);
}

/* A rule of a list in which the first that matches applies. */
struct candidate {
	const struct zone *zone;
	const struct document_node *list;
	size_t index;
	bool (*takes)(const struct zone *zone, size_t earlier, size_t rule, struct demand demand);
	size_t first_taker, last_taker;
};

static bool is_taken(struct candidate *rule, struct demand demand)
{
	for (size_t i = 0; i < rule->index; i++) {
		if (rule->takes(rule->zone, i, rule->index, demand)) {
			rule->first_taker = MIN(rule->first_taker, i);
			rule->last_taker = MAX(rule->last_taker, i);
			return true;
		}
	}
	return false;
}

static bool is_path_taken(struct candidate *rule, struct slice path,
			  const struct status_list *statuses)
{
	if (!statuses)
		return is_taken(rule, (struct demand){ path, 0 });
	for (size_t i = 0; i < statuses->count; i++)
		for (unsigned s = statuses->items[i].first; s <= statuses->items[i].last; s++)
			if (!is_taken(rule, (struct demand){ path, s }))
				return false;
	return true;
}

/* `statuses` are the rule's own, or NULL if its kind has none. */
static void review_rule(struct reader *reader, struct candidate rule, const char *noun,
			const struct status_list *statuses)
{
	const struct document_node *node = nth(rule.list, rule.index);
	const struct document_node *paths = document_find(node, "paths");

	rule.first_taker = SIZE_MAX;
	for (size_t i = 0; i < MAX(length_of(paths), 1); i++)
		if (!is_path_taken(&rule, paths ? nth(paths, i)->text : SLICE("*"), statuses))
			return;
	reader_warn(reader, node->line,
		    "this %s is never reached, since the one on line %u%s all that it would; move "
		    "it up or remove it",
		    noun, nth(rule.list, rule.last_taker)->line,
		    rule.first_taker == rule.last_taker ? " takes" : " and those before it take");
}

static void review_exceptions(struct reader *reader, const struct document_node *node,
			      const struct access_rule *rule)
{
	const struct document_node *paths = document_find(node, "paths");

	for (size_t i = 0; i < MAX(length_of(paths), 1); i++)
		if (!rule->except.count ||
		    !cover_path(&rule->except, paths ? nth(paths, i)->text : SLICE("*")))
			return;
	reader_warn(reader, node->line,
		    "this access rule is never reached, since \"except\" has all of its paths");
}

static void review_patterns(struct reader *reader, const struct document_node *section,
			    const char *key)
{
	const struct document_node *list = section ? document_find(section, key) : NULL;

	for (size_t i = 0; i < length_of(list); i++)
		warnings_check_pattern(reader, nth(list, i));
}

/* In the names and the values of a route's cookies, fields or parameters. */
static void review_tests(struct reader *reader, const struct document_node *node)
{
	if (node && node->kind == DOCUMENT_TEXT)
		warnings_check_pattern(reader, node);
	for (size_t i = 0; node && i < node->count; i++)
		review_tests(reader, node->items[i]);
}

static struct slice nth_path(const struct route *route, size_t index)
{
	return route->paths.count ? route->paths.items[index].text : SLICE("*");
}

/*
 * A route for some of a guarded route's paths is an exception that was meant. One that only crosses
 * them, or that any client can choose to take, is not.
 */
static bool leads_around(const struct route *open, const struct route *guarded)
{
	const struct route_conditions *when = open->when;
	bool is_chosen = when && (when->cookies.count || when->headers.count || when->query.count);

	for (size_t i = 0; i < MAX(open->paths.count, 1); i++) {
		bool crosses = false, is_within = false;

		for (size_t j = 0; j < MAX(guarded->paths.count, 1); j++) {
			struct slice path = nth_path(guarded, j);

			crosses |= cover_any_path(path, nth_path(open, i));
			is_within |=
				cover_path(&(struct slice_list){ &path, 1 }, nth_path(open, i));
		}
		if (crosses && (is_chosen || !is_within))
			return true;
	}
	return false;
}

static void review_guard(struct reader *reader, const struct document_node *list,
			 const struct zone *zone, size_t index)
{
	const struct route *guarded = &zone->routes.items[index];

	for (size_t i = 0; guarded->zone.access.count && i < index; i++) {
		const struct route *open = &zone->routes.items[i];

		if (!open->response && !document_find(nth(list, i), "access") &&
		    leads_around(open, guarded)) {
			reader_warn(
				reader, guarded->zone.line,
				"the route on line %u takes some of this one's requests past its "
				"access rules; move the rules to the zone, or give that route "
				"\"access: []\" if this is meant",
				open->zone.line);
			return;
		}
	}
}

static bool may_have_prefix(const struct route *route, struct arena *arena)
{
	struct slice below = ARENA_JOIN(arena, route->strip_prefix, SLICE("/*"));

	for (size_t i = 0; below.length && i < MAX(route->paths.count, 1); i++)
		if (cover_any_path(nth_path(route, i), below) ||
		    cover_any_path(nth_path(route, i), route->strip_prefix))
			return true;
	return !below.length;
}

static void review_route(struct reader *reader, const struct document_node *list,
			 const struct zone *zone, size_t index)
{
	const struct route *route = &zone->routes.items[index];

	review_rule(reader, (struct candidate){ zone, list, index, .takes = route_takes }, "route",
		    NULL);
	review_guard(reader, list, zone, index);
	review_tests(reader, document_find(nth(list, index), "when"));
	if (route->strip_prefix.length && !may_have_prefix(route, reader->arena))
		reader_warn(reader, route->zone.line,
			    "none of this route's paths starts with its \"strip_prefix\"");
}

/* Only what `node` itself gives, so that a route does not repeat its zone's warnings. */
static void review_lists(struct reader *reader, const struct document_node *node,
			 const struct zone *zone)
{
	const struct document_node *list = document_find(node, "ttl");

	for (size_t i = 0; i < length_of(list); i++)
		review_rule(reader, (struct candidate){ zone, list, i, .takes = ttl_takes },
			    "ttl rule", &zone->ttl.items[i].statuses);
	list = document_find(node, "placement");
	for (size_t i = 0; i < length_of(list); i++) {
		review_patterns(reader, nth(list, i), "types");
		review_rule(reader, (struct candidate){ zone, list, i, .takes = placement_takes },
			    "placement rule", NULL);
	}
	list = document_find(node, "error_pages");
	for (size_t i = 0; i < length_of(list); i++)
		review_rule(reader, (struct candidate){ zone, list, i, .takes = page_takes },
			    "error page", &zone->error_pages.items[i].statuses);
	list = document_find(node, "access");
	for (size_t i = 0; i < length_of(list); i++)
		review_exceptions(reader, nth(list, i), &zone->access.items[i]);
	review_patterns(reader, document_find(node, "cache_key"), "ignore");
}

void zone_review(struct reader *reader, const struct document_node *node, const void *value)
{
	const struct document_node *routes = document_find(node, "routes");
	const struct zone *zone = value;

	for (size_t i = 0; i < zone->certificates.count; i++)
		warnings_check_hosts(reader, &zone->certificates.items[i], &zone->hosts);
	review_lists(reader, node, zone);
	for (size_t i = 0; i < length_of(routes); i++) {
		review_route(reader, routes, zone, i);
		review_lists(reader, nth(routes, i), &zone->routes.items[i].zone);
	}
}
