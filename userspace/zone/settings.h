/* The keys of a zone. */
#pragma once

extern const struct value_type zone_section, access_section;
extern const struct value_type status_value; /* struct status_range */
