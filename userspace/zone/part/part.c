#include "zone/part/part.h"

#include "config/schema.h"
#include "zone/settings.h"

static const struct key keys[] = {
	KEY(config, "country_database", countries, country_database_value,
	    "the MaxMind file that gives an address's country"),
	KEY(config, "zones", zones, zone_section, "each zone's name, with its keys below it",
	    .flags = KEY_NAMED),
	{ 0 },
};

static bool check_has_zones(struct reader *reader, struct config *config,
			    const struct document_node *root)
{
	return config->zones.count || config->cluster ||
	       reader_fail(reader, root, "there is nothing to serve; %s",
			   config->file ? "add \"zones\", or give --origin URL"
					: "give --origin URL or --config FILE");
}

const struct node_part zone_part = {
	.keys = keys,
	.check = check_has_zones,
	.describe_for = zone_describe_for,
	.metrics = &zone_metrics,
};
