#include "zone/config.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "http/url.h"
#include "zone/jwt.h"
#include "zone/pattern.h"
#include "zone/tokens.h"
#include "zone/values.h"

#define MAX_FILE_BYTES (64 * MIB)
#define MAX_MEMORY_BYTES GIB
#define DEFAULT_LISTENER "127.0.0.1:8080"
#define DEFAULT_ZONE "default"

/* The place of what no file gave. */
static const struct document_node nowhere = { .kind = DOCUMENT_MAPPING };

static struct document_node text_node(const char *text)
{
	return (struct document_node){ .kind = DOCUMENT_TEXT, .text = slice_from_string(text) };
}

/* A node with `words` as its items. */
static const struct document_node *words_node(struct reader *reader, enum document_kind kind,
					      struct string_list words)
{
	struct document_node *nodes =
		reader_allocate(reader, &nowhere, (words.count + 1) * sizeof(*nodes));
	const struct document_node **items =
		reader_allocate(reader, &nowhere, words.count * sizeof(void *));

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
	return schema_find_key(&node_section, name);
}

static bool apply_certificate(struct reader *reader, struct config *config)
{
	const struct config_flags *flags = reader->flags;
	const char *words[] = { "chain", flags->cert, "key", flags->key };

	if (!flags->cert && !flags->key)
		return true;
	reader->flag = flags->cert ? "cert" : "key";
	if (!flags->cert || !flags->key)
		return reader_fail(reader, &nowhere, "give both --cert and --key");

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
	struct zone *zones = reader_allocate(reader, &nowhere, (count + 1) * sizeof(*zones));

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

static bool apply_flags(struct reader *reader, struct config *config)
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

static const char *place_of_zone(struct reader *reader, const struct zone *zone)
{
	return zone->line ? arena_printf(reader->arena, "on line %u", zone->line).data
			  : "in the cluster";
}

static bool index_zone(struct reader *reader, struct config *config, const struct zone *zone)
{
	const struct zone *other = host_table_add(&config->names, zone->name, zone);

	if (other)
		return reader_fail(reader, zone, "zone \"%s\" is already defined %s",
				   zone->name.data, place_of_zone(reader, other));
	for (size_t i = 0; i < zone->hosts.count; i++) {
		struct slice host = zone->hosts.items[i];
		bool is_wildcard = slice_starts_with(host, SLICE("*."));

		other = host_table_add(&config->hosts, slice_skip(host, is_wildcard), zone);
		if (other && other != zone)
			return reader_fail(reader, zone,
					   "zone \"%s\" claims the host \"%s\", which zone \"%s\" "
					   "%s has",
					   zone->name.data, host.data, other->name.data,
					   place_of_zone(reader, other));
	}
	return true;
}

static bool check_has_zones(struct reader *reader, const struct config *config,
			    const struct document_node *root)
{
	return config->zones.count || config->cluster ||
	       reader_fail(reader, root, "there is nothing to serve; %s",
			   config->file ? "add \"zones\", or give --origin URL"
					: "give --origin URL or --config FILE");
}

static bool index_zones(struct reader *reader, struct config *config,
			const struct document_node *root)
{
	size_t host_count = 0;

	for (size_t i = 0; i < config->zones.count; i++)
		host_count += config->zones.items[i].hosts.count;
	if (!host_table_init(&config->hosts, host_count, reader->arena) ||
	    !host_table_init(&config->names, config->zones.count, reader->arena))
		return reader_fail(reader, root, "out of memory");
	for (size_t i = 0; i < config->zones.count; i++) {
		struct zone *zone = &config->zones.items[i];

		zone->index = i;
		config->has_tokens |= zone->has_tokens;
		if (!index_zone(reader, config, zone))
			return false;
	}
	return true;
}

/* Where a key is written, unless a flag has replaced it. */
static const struct document_node *place_of(const struct document_node *root, const char *key,
					    bool replaced)
{
	return (replaced ? NULL : document_find(root, key)) ?: &nowhere;
}

static bool check_token_zones(struct reader *reader, const struct config *config,
			      const struct config_token *token)
{
	for (size_t i = 0; i < token->zones.count; i++) {
		struct suggestion suggestion = { .word = token->zones.items[i] };
		const struct zone *zone = config_find_zone(config, suggestion.word);

		if (zone) {
			token->zones.items[i] = zone->name;
			continue;
		}
		if (config->cluster) /* it may be published */
			continue;
		for (size_t j = 0; j < config->zones.count; j++)
			suggestion_consider(&suggestion, config->zones.items[j].name.data);
		if (suggestion.best)
			return reader_fail(reader, token,
					   "there is no zone \"%s\"; did you mean \"%s\"?",
					   suggestion.word.data, suggestion.best);
		return reader_fail(reader, token, "there is no zone \"%s\"", suggestion.word.data);
	}
	return true;
}

static bool finish_admin(struct reader *reader, struct config *config,
			 const struct document_node *root)
{
	struct config_admin *admin = &config->admin;

	if (!admin->listen.count)
		return true;
	if (!admin->certificates.count)
		admin->certificates = config->certificates;
	if (!admin->certificates.count)
		return reader_fail(reader, place_of(root, "admin", false),
				   "the admin listener needs \"certificates\"");
	for (size_t i = 0; i < admin->tokens.count; i++)
		if (!check_token_zones(reader, config, &admin->tokens.items[i]))
			return false;
	return true;
}

static size_t count_address(const struct address_list *list, const struct address *address)
{
	size_t count = 0;

	for (size_t i = 0; i < list->count; i++)
		count += memcmp(&list->items[i], address, address_size(address)) == 0;
	return count;
}

static size_t count_peer_address(struct config_cluster *cluster, const struct address *address)
{
	if (!cluster)
		return 0;

	struct address_list plaintext = { cluster->listen_plaintext, !!cluster->listen_plaintext };

	return count_address(&(struct address_list){ &cluster->listen, 1 }, address) +
	       count_address(&plaintext, address);
}

/* Workers share their ports, so the kernel would let two listeners split one between them. */
static bool check_addresses(struct reader *reader, const struct config *config,
			    const struct address_list *list, const struct document_node *place)
{
	for (size_t i = 0; i < list->count; i++) {
		const struct address *address = &list->items[i];
		size_t uses = count_address(&config->listen, address) +
			      count_address(&config->listen_tls, address) +
			      count_address(&config->admin.listen, address) +
			      count_peer_address(config->cluster, address);
		char text[ADDRESS_TEXT_BYTES];

		if (uses > 1 && address_port(address))
			return reader_fail(reader, place, "two listeners have the address %s",
					   address_format(address, text).data);
	}
	return true;
}

static bool check_listeners(struct reader *reader, const struct config *config,
			    const struct document_node *root)
{
	const struct config_flags *flags = reader->flags;
	const struct document_node *tls = place_of(root, "listen_tls", flags->listen_tls.count);
	bool has_certificate = config->certificates.count;

	for (size_t i = 0; i < config->zones.count; i++)
		has_certificate |= config->zones.items[i].certificates.count > 0;
	if (config->kernel.interfaces.count && !config->service_addresses.count)
		return reader_fail(reader, place_of(root, "kernel", false),
				   "XDP needs \"service_addresses\", the addresses that it guards");
	if (config->listen_tls.count && !has_certificate)
		return reader_fail(reader, tls, "a TLS listener needs %s",
				   config->file ? "\"certificates\", for the node or for a zone"
						: "--cert FILE and --key FILE");
	if (config->cluster &&
	    !check_addresses(reader, config, &(struct address_list){ &config->cluster->listen, 1 },
			     place_of(root, "cluster", false)))
		return false;
	return check_addresses(reader, config, &config->admin.listen,
			       place_of(root, "admin", false)) &&
	       check_addresses(reader, config, &config->listen_tls, tls) &&
	       check_addresses(reader, config, &config->listen,
			       place_of(root, "listen", flags->listen.count));
}

static bool check_stores(struct reader *reader, const struct config *config,
			 const struct document_node *root)
{
	const struct config_store *stores = config->stores.items;

	for (size_t i = 0; i < config->stores.count; i++) {
		for (size_t j = 0; stores[i].path && j < i; j++)
			if (stores[j].path && strcmp(stores[i].path, stores[j].path) == 0)
				return reader_fail(
					reader,
					place_of(root, "stores", reader->flags->stores.count),
					"two stores have the path %s", stores[i].path);
	}
	return true;
}

static bool find_directory(struct reader *reader)
{
	const char *file = reader->flags->file;
	char current[PATH_MAX] = "";

	if (*file != '/' && !getcwd(current, sizeof(current)))
		return error_set(reader->error, "cannot find the current directory: %s",
				 strerror(errno));

	struct slice path =
		arena_printf(reader->arena, "%s%s%s", current, *current ? "/" : "", file);

	while (path.length && path.data[--path.length] != '/')
		continue;
	reader->directory = arena_copy(reader->arena, path).data;
	return true;
}

static struct config *create(struct error *error)
{
	struct config *config = calloc(1, sizeof(*config));
	struct config_memory *memory = calloc(1, sizeof(*memory));

	if (!config || !memory) {
		free(config);
		free(memory);
		error_format(error, "out of memory");
		return NULL;
	}
	refcount_init(&config->references);
	arena_init(&memory->arena, MAX_MEMORY_BYTES);
	config->memory = memory;
	return config;
}

static struct config *build(const struct config_flags *flags, const struct document_node *root,
			    struct error *error)
{
	struct config *config = create(error);

	if (!config)
		return NULL;

	struct reader reader = {
		.flags = flags,
		.memory = config->memory,
		.arena = &config->memory->arena,
		.error = error,
	};

	if (flags->file)
		config->file = arena_copy(reader.arena, slice_from_string(flags->file)).data;
	if ((!flags->file || find_directory(&reader)) &&
	    schema_read(&reader, &node_section, root, config) && apply_flags(&reader, config) &&
	    check_has_zones(&reader, config, root) && index_zones(&reader, config, root) &&
	    finish_admin(&reader, config, root) && check_listeners(&reader, config, root) &&
	    check_stores(&reader, config, root) &&
	    (!reader.arena->overflowed || reader_fail(&reader, root, "out of memory")))
		return config;
	config_drop(config);
	return NULL;
}

bool config_check_flags(const struct config_flags *flags, struct error *error)
{
	static const char *stand_in[] = { "http://localhost" };
	struct config_flags alone = *flags;

	/* What the file could supply is not missed yet. */
	alone.file = NULL;
	if (flags->file && !flags->origins.count)
		alone.origins = (struct string_list){ stand_in, 1 };
	if (flags->file && !flags->cert && !flags->key)
		alone.cert = alone.key = flags->file;

	struct config *config = build(&alone, &nowhere, error);
	bool ok = config != NULL;

	config_drop(config);
	return ok;
}

struct config *config_parse(const struct config_flags *flags, struct slice text,
			    struct error *error)
{
	struct arena scratch;

	arena_init(&scratch, MAX_MEMORY_BYTES);

	const struct document_node *root = document_parse(flags->file, text, &scratch, error);
	struct config *config = root ? build(flags, root, error) : NULL;

	arena_release(&scratch);
	return config;
}

struct config *config_load(const struct config_flags *flags, struct error *error)
{
	struct buffer text = { 0 };
	struct config *config = NULL;

	if (!flags->file)
		return build(flags, &nowhere, error);
	if (reader_read_file(flags, flags->file, MAX_FILE_BYTES, &text, error))
		config = config_parse(flags, buffer_slice(&text), error);
	buffer_release(&text);
	return config;
}

struct config *config_extend(struct config *base, const struct config_flags *flags,
			     bool (*add)(struct reader *reader, struct config *config),
			     void *context, struct error *error)
{
	struct config *config = create(error);

	if (!config)
		return NULL;

	struct reader reader = {
		.flags = flags,
		.memory = config->memory,
		.arena = &config->memory->arena,
		.error = error,
		.context = context,
	};

	if (base) {
		/* All but the count of references, which other threads change. */
		size_t start = offsetof(struct config, file);

		memcpy((char *)config + start, (char *)base + start, sizeof(*base) - start);
		config->memory = reader.memory;
		config->base = config_hold(base);
	}
	if (add(&reader, config) && index_zones(&reader, config, &nowhere) &&
	    (!reader.arena->overflowed || error_set(error, "out of memory")))
		return config;
	config_drop(config);
	return NULL;
}

/* NOLINTNEXTLINE(misc-no-recursion): a base has no base */
void config_drop(struct config *config)
{
	if (!config || !refcount_drop(&config->references))
		return;
	public_keys_free(config->memory->public_keys);
	arena_release(&config->memory->arena);
	free(config->memory);
	config_drop(config->base);
	free(config);
}

const struct zone *config_match_host(const struct config *config, struct slice host)
{
	return host_table_match(&config->hosts, http_host_name(host));
}

const struct zone *config_find_zone(const struct config *config, struct slice name)
{
	return host_table_find(&config->names, name);
}

struct slice config_redact_url(const struct config *config, struct slice url, struct arena *arena)
{
	if (!config->has_tokens || !url.length)
		return url;

	const struct zone *zone = config_match_host(config, tokens_url_host(url));

	return zone && zone->has_tokens ? tokens_strip_url(zone, url, arena) : url;
}
