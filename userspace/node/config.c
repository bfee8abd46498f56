#include "node/config.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "http/url.h"
#include "node/consistency.h"
#include "node/flags.h"
#include "node/hints.h"
#include "zone/access/tokens.h"

#define MAX_FILE_BYTES (64 * MIB)
#define MAX_MEMORY_BYTES GIB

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

/* An empty configuration, and the reader that fills it. */
static struct config *create(struct reader *reader, const struct config_flags *flags,
			     struct error *error)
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
	*reader = (struct reader){ .flags = flags,
				   .root = config_schema(),
				   .hints = config_hints,
				   .memory = memory,
				   .arena = &memory->arena,
				   .error = error };
	return config;
}

/* Gives the configuration if all went well, and otherwise drops it. */
static struct config *conclude(struct reader *reader, struct config *config, bool is_valid)
{
	if (is_valid && (!reader->arena->overflowed || error_set(reader->error, "out of memory")))
		return config;
	config_drop(config);
	return NULL;
}

static struct config *build(const struct config_flags *flags, const struct document_node *root,
			    struct error *error)
{
	struct reader reader;
	struct config *config = create(&reader, flags, error);

	if (!config)
		return NULL;
	if (flags->file)
		config->file = arena_copy(reader.arena, slice_from_string(flags->file)).data;

	config->has_default_store = !flags->stores.count && !document_find(root, "stores");

	bool is_valid = (!flags->file || find_directory(&reader)) &&
			schema_read(&reader, config_schema(), root, config) &&
			flags_apply(&reader, config) && index_zones(&reader, config, root) &&
			consistency_check(&reader, config, root) &&
			parts_check(&reader, config, root);

	return conclude(&reader, config, is_valid);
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

	struct config *config = build(&alone, &document_nowhere, error);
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
		return build(flags, &document_nowhere, error);
	if (reader_read_file(flags, flags->file, MAX_FILE_BYTES, &text, error))
		config = config_parse(flags, buffer_slice(&text), error);
	buffer_release(&text);
	return config;
}

struct config *config_extend(struct config *base, const struct config_flags *flags,
			     bool (*add)(struct reader *reader, struct config *config),
			     void *context, struct error *error)
{
	struct reader reader;
	struct config *config = create(&reader, flags, error);

	if (!config)
		return NULL;
	reader.context = context;
	if (base) {
		/* All but the count of references, which other threads change. */
		size_t start = offsetof(struct config, file);

		memcpy((char *)config + start, (char *)base + start, sizeof(*base) - start);
		config->memory = reader.memory;
		config->base = config_hold(base);
	}
	return conclude(&reader, config,
			add(&reader, config) && index_zones(&reader, config, &document_nowhere));
}

/* NOLINTNEXTLINE(misc-no-recursion): a base has no base */
void config_drop(struct config *config)
{
	if (!config || !refcount_drop(&config->references))
		return;
	for (struct config_resource *held = config->memory->resources; held; held = held->next)
		held->release(held);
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

bool setting_error(struct error *error, const struct config *config, const struct zone *zone,
		   unsigned line, const struct error *cause)
{
	if (!line && zone && config->base)
		return error_set(error, "zone \"%s\": %s", zone->name.data, cause->text);
	if (!line)
		return error_set(error, "%s", cause->text);
	if (zone)
		return error_set(error, "%s:%u: zone \"%s\": %s", config->file, line,
				 zone->name.data, cause->text);
	return error_set(error, "%s:%u: %s", config->file, line, cause->text);
}
