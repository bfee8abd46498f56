#include "edge/config/changes.h"

#include <stdio.h>

bool setting_error(struct error *error, const struct config *config, unsigned line,
		   const struct error *cause)
{
	if (!line)
		return error_set(error, "%s", cause->text);
	return error_set(error, "%s:%u: %s", config->file, line, cause->text);
}

static bool same_addresses(const struct address_list *a, const struct address_list *b)
{
	char first[ADDRESS_TEXT_BYTES], second[ADDRESS_TEXT_BYTES];

	if (a->count != b->count)
		return false;
	for (size_t i = 0; i < a->count; i++)
		if (!slice_equal(address_format(&a->items[i], first),
				 address_format(&b->items[i], second)))
			return false;
	return true;
}

static bool same_stores(const struct config *a, const struct config *b)
{
	if (a->stores.count != b->stores.count)
		return false;
	for (size_t i = 0; i < a->stores.count; i++) {
		const struct config_store *first = &a->stores.items[i];
		const struct config_store *second = &b->stores.items[i];

		if (!setting_is_same(first->path, second->path) ||
		    first->size_bytes != second->size_bytes || first->tier != second->tier ||
		    first->average_object_bytes != second->average_object_bytes)
			return false;
	}
	return true;
}

void settings_needing_restart(const struct config *running, const struct config *wanted, char *text,
			      size_t size)
{
#define SAME_TEXT(member) setting_is_same(running->member, wanted->member)
#define SAME_NUMBER(member) (running->member == wanted->member)
	const struct {
		const char *key;
		bool same;
	} settings[] = {
		{ "listen", same_addresses(&running->listen, &wanted->listen) },
		{ "listen_tls", same_addresses(&running->listen_tls, &wanted->listen_tls) },
		{ "workers", SAME_NUMBER(workers) },
		{ "user", SAME_TEXT(user) },
		{ "control", SAME_TEXT(control.socket) && SAME_TEXT(control.group) },
		{ "state_directory", SAME_TEXT(state_directory) },
		{ "stores", same_stores(running, wanted) },
		{ "hot_table_size", SAME_NUMBER(hot_table_bytes) },
		{ "fill_memory", SAME_NUMBER(fill_memory_bytes) },
		{ "access_log", SAME_TEXT(access_log.file) && SAME_TEXT(access_log.socket) &&
					SAME_NUMBER(access_log.format) },
		{ "service_addresses", service_addresses_are_same(&running->service_addresses,
								  &wanted->service_addresses) },
		{ "kernel", kernel_settings_are_same(&running->kernel, &wanted->kernel) },
		{ "anycast", anycast_settings_are_same(running->anycast, wanted->anycast) },
		{ "admin.listen", same_addresses(&running->admin.listen, &wanted->admin.listen) },
		{ "purge", purge_settings_are_same(&running->purge, &wanted->purge) },
		{ "cluster", cluster_settings_are_same(running->cluster, wanted->cluster) },
	};
#undef SAME_TEXT
#undef SAME_NUMBER
	size_t length = 0;

	text[0] = '\0';
	for (size_t i = 0; i < ARRAY_LENGTH(settings) && length < size; i++)
		if (!settings[i].same)
			length += (size_t)snprintf(text + length, size - length, "%s%s",
						   length ? ", " : "", settings[i].key);
}
