/* A configuration file. Every file that it names holds the same secret. */
#include "anycast/announcer/bird.h"
#include "fuzz.h"
#include "zone/route/route.h"

static int open_secret(void *context, const char *path)
{
	(void)context, (void)path;
	return fuzz_memory_file(SLICE(FUZZ_SECRET "\n"));
}

static void check_header_rules(const struct zone_header_rules *rules)
{
	for (size_t i = 0; i < rules->set.count + rules->add.count; i++) {
		const struct header_rule *rule = i < rules->set.count
							 ? &rules->set.items[i]
							 : &rules->add.items[i - rules->set.count];

		assert(rule->name.length && !fuzz_contains(rule->name, SLICE(":")));
		for (size_t j = 0; j < rule->value.pieces.count; j++) {
			assert(!fuzz_contains(rule->value.pieces.items[j].text, SLICE("\r")));
			assert(!fuzz_contains(rule->value.pieces.items[j].text, SLICE("\n")));
		}
	}
}

/* Whatever was accepted can be used. */
static void visit(const struct zone *zone)
{
	struct address client = { .v4.sin_family = AF_INET };
	struct http_exchange exchange = {
		.request = { .method = SLICE_INIT("GET"),
			     .host = SLICE_INIT("a.test"),
			     .target =
				     SLICE_INIT("/video/a.mp4?token=1.a&md5=AAAA&expires=1&v=1") },
		.client = &client,
	};
	struct http_response response;
	struct zone_answer answer;

	arena_init(&exchange.arena, HTTP_ARENA_BYTES);
	http_fields_init(&exchange.request.fields, &exchange.arena);
	http_fields_add(&exchange.request.fields, HTTP_ORIGIN, SLICE("https://app.test"));
	http_response_init(&response, 200, &exchange.arena);

	struct variables variables = { .arena = &exchange.arena, .client = exchange.client };

	zone_admit(zone, &exchange, &variables, &answer);
	if (answer.route)
		zone = &answer.route->zone;
	zone_key_extra(zone, &exchange.request, &exchange.arena);
	zone_key_target(zone, exchange.request.target, &exchange.arena);
	zone_forward(zone, &exchange.request, &variables);
	zone_adjust(zone, &exchange.request, &response);
	zone_choose_tier(zone, &exchange.request, &response);
	zone_deliver(zone, &exchange.request, &response, &variables);
	arena_release(&exchange.arena);
}

/* No setting breaks out of its quotes. */
static void check_bird_configuration(const struct config *config)
{
	struct buffer text = { 0 };

	bird_write_configuration(&text, config->anycast, &config->service_addresses);
	for (struct slice rest = buffer_slice(&text); rest.length;) {
		struct slice line = slice_cut(&rest, '\n');
		size_t quotes = fuzz_count(line, '"');

		assert(quotes % 2 == 0 && !fuzz_count(line, '\0'));
		assert(quotes == 2 || !slice_starts_with(line, SLICE("\tpassword")));
	}
	buffer_release(&text);
}

void fuzz_start(void)
{
}

void fuzz_one(struct slice input, struct arena *arena)
{
	struct config_flags flags = { .file = "/etc/fuzz.yaml", .open_file = open_secret };
	struct error error = { "" };
	struct config *config = config_parse(&flags, input, &error);

	(void)arena;
	if (!config) {
		assert(error.text[0]);
		return;
	}
	assert(config->stores.count && config->listen.count + config->listen_tls.count);
	for (size_t i = 0; i < config->zones.count; i++) {
		const struct zone *zone = &config->zones.items[i];

		assert(config_find_zone(config, zone->name) == zone);
		assert(zone->hosts.count && zone->origin.urls.count);
		for (size_t j = 0; j < zone->hosts.count; j++)
			assert(zone->hosts.items[j].data[0] == '*' ||
			       config_match_host(config, zone->hosts.items[j]) == zone);
		check_header_rules(&zone->request_headers);
		check_header_rules(&zone->response_headers);
		visit(zone);
	}
	if (config->anycast)
		check_bird_configuration(config);
	config_drop(config);
}
