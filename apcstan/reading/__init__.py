"""Files and frames to `Table`. Knows no model.

`reader` has `read`, which checks the options (request), finds the rows, and has `building` take
them through the later steps. Up to the labels the data are a `RawTable` (raw_table), and from there
`Records` (records). Each step adds to the `Notes` (notes).

1. Formats: bytes to sheets of text (sheet), or to datasets of typed columns (dataset)
    formats          the way in, for a file of any kind
    file_kinds       the kind that the bytes show, and what to say of one that cannot be read
    archives         gzip, bzip2, xz and zip
    text_files       encodings and separators
    workbooks        .xlsx, .xls and .ods (opendocument)
    stata, spss, r_data, parquet, json_stat
                     a dataset from each of those formats
    isolation        a process of its own, for a library that damaged bytes can crash
    value_labels     whether labelled codes are categories or numbers
    variables        a dataset with its labels applied, for a table or for a survey
2. Layouts: a sheet or a frame to a row for each record
    layouts          the way in, for files, frames and series
    headers          the row that heads the table
    body             the rows of data, as against units and footnotes
    blocks           a sex, place or year that is written once for many rows
    long_tables      a column for each time scale
    matrices         one time scale along the top and another down the side
    matrix_axes      which scale is which there
    long_headings    an age in the middle of a long heading
    publishers       what HMD, CDC WONDER, Eurostat and others need besides
    who              the numbered columns of the WHO Mortality Database
3. Labels: "15-19" to bounds. One label alone is parsed by `apcstan.tables.labels`.
    label_meanings   the user's `labels=`
    label_columns    a column's labels, read together
    label_bounds     each row's bounds, and the rows of totals
4. Columns: which holds what
    column_names     the role that a heading suggests
    twins            empty columns, and codes beside their labels
    sexes            the words for women and men
    row_filter       `where=`
    spellings        one name written in several ways
    measures         where the time scales, events, exposure and rates are
    measure_choice   which of those to use
    spare_columns    an exact count under an unknown name, beside a rounded rate
    numbers          "1,234.5", and marks such as "Suppressed"
    record_parsing   labels and numbers together, as records
5. Units
    units            parsing "per 100,000" and "thousands"
    unit_choice      which unit is each measure's
    person_years     populations as exposure
6. Sums: `sum_over=`
    parts            the weeks (time_parts), causes or places of each cell
    pairing          each part's rate beside its count
    part_totals      the parts that are totals of the others
    part_exposure    whether their exposures are added
    part_gaps        short years, and other sums that lack a part
    summing          adding them up
    places           the same places in a second table
7. Joining
    regrouping       `ages=`, `periods=` and their widths
    overlaps         subtotals, and age groups that change over time
    absence          cells without a row, and `absent=`
    second_table     a measure in other rows or in another file
    joining          events with exposure or rates
    future_exposure  exposure after the last period
    cells            records laid on a grid, as a table
8. Checks
    age_totals       an age that is the sum of others
    denominators     rates taken for exposure, and births over both sexes
    checks           events against exposure, and the finished table
    age_groups       gaps in the ages, and ages without events
    ledger           the account of every event in the file

Other ways in, which use those steps:
    strata           a table with strata, and with covariates (covariates)
      strata_rows      the rows of any of its strata, once they are marked (marking)
      aggregates       setting aside the strata that are sums of others
      hierarchy        finding those, by which strata add up (sums) to within rounding (rounding),
                       and which have others' events and some more (containment)
      shared_exposure  strata that are the same people
    populations      many populations in one source, for a batch
    exposures        exposure for the cells of a fit or a forecast
    respondents      a survey's columns
"""
