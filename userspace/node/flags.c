#include "node/flags.h"

#include "zone/pattern.h"
#include "zone/settings.h"

#define DEFAULT_LISTENER "127.0.0.1:8080"
#define DEFAULT_ZONE "default"

static struct document_node text_node(const char *text)
{
	return (struct document_node){ .kind = DOCUMENT_TEXT, .text = slice_from_string(text) };
}

/* A node with `words` as its items. */
static const struct document_node *words_node(struct reader *reader, enum document_kind kind,
					      struct string_list words)
{
	struct document_node *nodes =
		reader_allocate(reader, &document_nowhere, (words.count + 1) * sizeof(*nodes));
	const struct document_node **items =
		reader_allocate(reader, &document_nowhere, words.count * sizeof(void *));

	if (!nodes || !items)
		return NULL;
	nodes[0] = (struct document_node){ .kind = kind, .items = items, .count = words.count };
	for (size_t i = 0; i < words.count; i++) {
		nodes[i + 1] = text_node(words.items[i]);
		items[i] = &nodes[i + 1];
	}
	return nodes;
}

static bool apply_list(struct reader *reader, const char *flag, struct string_list words,
		       const struct key *key, void *owner)
{
	if (!words.count)
		return true;
	reader->flag = flag;

	const struct document_node *node = words_node(reader, DOCUMENT_LIST, words);

	return node && schema_read_key(reader, key, node, owner);
}

static bool apply_word(struct reader *reader, const char *flag, const char *word,
		       const struct key *key, void *owner)
{
	struct document_node node = text_node(word);

	reader->flag = flag;
	return !word || schema_read_key(reader, key, &node, owner);
}

static const struct key *node_key(const char *name)
{
	return schema_find_key(config_schema(), name);
}

static bool apply_certificate(struct reader *reader, struct config *config)
{
	const struct config_flags *flags = reader->flags;
	const char *words[] = { "chain", flags->cert, "key", flags->key };

	if (!flags->cert && !flags->key)
		return true;
	reader->flag = flags->cert ? "cert" : "key";
	if (!flags->cert || !flags->key)
		return reader_fail(reader, &document_nowhere, "give both --cert and --key");

	const struct document_node *node = words_node(
		reader, DOCUMENT_MAPPING, (struct string_list){ words, ARRAY_LENGTH(words) });

	return node && schema_read_key(reader, node_key("certificates"), node, config);
}

static struct zone *add_default_zone(struct reader *reader, struct config *config)
{
	const char *words[] = { "hosts", "*", "origin", reader->flags->origins.items[0] };
	const struct document_node *node = words_node(
		reader, DOCUMENT_MAPPING, (struct string_list){ words, ARRAY_LENGTH(words) });
	size_t count = config->zones.count;
	struct zone *zones =
		reader_allocate(reader, &document_nowhere, (count + 1) * sizeof(*zones));

	if (!node || !zones)
		return NULL;
	if (count)
		memcpy(zones, config->zones.items, count * sizeof(*zones));
	config->zones.items = zones;
	config->zones.count++;
	zones[count].name = SLICE(DEFAULT_ZONE);
	return schema_read(reader, &zone_section, node, &zones[count]) ? &zones[count] : NULL;
}

static struct zone *find_default_zone(const struct config *config)
{
	struct zone *for_any_host = NULL;

	for (size_t i = 0; i < config->zones.count; i++) {
		struct zone *zone = &config->zones.items[i];

		if (slice_equal_nocase(zone->name, SLICE(DEFAULT_ZONE)))
			return zone;
		if (names_include(&zone->hosts, SLICE("*")))
			for_any_host = zone;
	}
	return for_any_host;
}

static bool apply_origins(struct reader *reader, struct config *config)
{
	const struct value_type *origin = schema_find_key(&zone_section, "origin")->type;

	if (!reader->flags->origins.count)
		return true;
	reader->flag = "origin";

	struct zone *zone = find_default_zone(config) ?: add_default_zone(reader, config);

	return zone &&
	       apply_list(reader, "origin", reader->flags->origins, schema_find_key(origin, "urls"),
			  &zone->origin) &&
	       zone_section.finish(reader, &(struct document_node){ .line = zone->line }, zone);
}

bool flags_apply(struct reader *reader, struct config *config)
{
	const struct config_flags *flags = reader->flags;
	const struct key *socket = schema_find_key(node_key("control")->type, "socket");

	reader->directory = NULL;
	config->overwrite_store = flags->overwrite_store;

	bool ok = apply_list(reader, "listen", flags->listen, node_key("listen"), config) &&
		  apply_list(reader, "listen-tls", flags->listen_tls, node_key("listen_tls"),
			     config) &&
		  apply_list(reader, "store", flags->stores, node_key("stores"), config) &&
		  apply_word(reader, "workers", flags->workers, node_key("workers"), config) &&
		  apply_word(reader, "state", flags->state, node_key("state_directory"), config) &&
		  apply_word(reader, "control", flags->control, socket, &config->control) &&
		  apply_certificate(reader, config) && apply_origins(reader, config);

	if (ok && !config->listen.count && !config->listen_tls.count)
		ok = apply_word(reader, NULL, DEFAULT_LISTENER, node_key("listen"), config);
	reader->flag = NULL;
	return ok;
}
