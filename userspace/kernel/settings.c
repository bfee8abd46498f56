/* The keys under `kernel`. */

#include "kernel/settings.h"
#include "config/values.h"

static const struct value_type mode_value = CHOICE(config_xdp_mode, "auto", "native", "generic");

static const struct key kernel_keys[] = {
	KEY(config_kernel, "interfaces", interfaces, interface_value, "where XDP is attached",
	    .flags = KEY_LIST),
	KEY(config_kernel, "xdp_mode", xdp_mode, mode_value, "auto, native or generic",
	    .fallback = "auto"),
	KEY(config_kernel, "pin_directory", pin_directory, path_value,
	    "where programs and maps are pinned", .fallback = "/sys/fs/bpf/ringside"),
	KEY(config_kernel, "syn_rate", syn_rate, number_value, "SYNs a second from one source",
	    .fallback = "1000", .max = 10000000),
	KEY(config_kernel, "syn_burst", syn_burst, number_value, "SYNs at once from one source",
	    .fallback = "2000", .min = 1, .max = 10000000),
	KEY(config_kernel, "steering", steering, switch_value,
	    "whether flows are steered within the cluster", .fallback = "on"),
	KEY(config_kernel, "tunnel_port", tunnel_port, number_value,
	    "the UDP port for packets between nodes", .fallback = "7471", .min = 1, .max = 65535),
	KEY(config_kernel, "second_chance", second_chance_ms, duration_value,
	    "how long a departed member or a former weight is remembered", .fallback = "5m",
	    .min = 5000),
	KEY(config_kernel, "heartbeat_timeout", heartbeat_timeout_ms, duration_value,
	    "after how much silence a member gets no new flows", .fallback = "800ms", .min = 300,
	    .max = 600000),
	KEY(config_kernel, "sockmap", sockmap, switch_value,
	    "whether plaintext requests are sharded in the kernel", .fallback = "on"),
	{ 0 },
};

static bool finish_kernel(struct reader *reader, const struct document_node *node, void *value)
{
	const struct string_list *interfaces = &((struct config_kernel *)value)->interfaces;

	if (interfaces->count > CONFIG_MAX_INTERFACES)
		return reader_fail(reader, node, "XDP takes %d interfaces at most",
				   CONFIG_MAX_INTERFACES);
	for (size_t i = 0; i < interfaces->count; i++)
		for (size_t j = 0; j < i; j++)
			if (strcmp(interfaces->items[i], interfaces->items[j]) == 0)
				return reader_fail(reader, node, "\"%s\" is listed twice",
						   interfaces->items[i]);
	return true;
}

const struct value_type kernel_section =
	SECTION(config_kernel, kernel_keys, .main_key = "interfaces", .finish = finish_kernel);

bool kernel_settings_are_same(const struct config_kernel *a, const struct config_kernel *b)
{
	return string_lists_are_same(&a->interfaces, &b->interfaces) &&
	       strcmp(a->pin_directory, b->pin_directory) == 0 && a->xdp_mode == b->xdp_mode &&
	       a->syn_rate == b->syn_rate && a->syn_burst == b->syn_burst &&
	       a->steering == b->steering && a->tunnel_port == b->tunnel_port &&
	       a->second_chance_ms == b->second_chance_ms &&
	       a->heartbeat_timeout_ms == b->heartbeat_timeout_ms && a->sockmap == b->sockmap;
}
