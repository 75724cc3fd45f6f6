//! Traces in every format. The input is a line of options, and then the file.
//!
//! That line is empty, a `--format`, or a `--columns`. A `!` before it stands for `--skip-bad`.

use std::io::Write;

use semel_lab::Silent;
use semel_lab::replay::{self, Settings, TraceOptions};

/// A row may touch a gigabyte, for which the footprint takes 160 KiB, so a longer file could take much by right.
const MAX_BYTES: usize = 4096;

fn options(line: &str) -> Result<TraceOptions, String> {
    let mut options = TraceOptions::default();
    options.skip_bad = line.starts_with('!');
    let choice = line.trim_start_matches('!');
    if choice.contains(',') {
        options.columns = Some(choice.parse().map_err(|error| format!("{error}"))?);
        options.request_bytes = options.skip_bad.then_some(4096);
    } else if !choice.is_empty() {
        options.format = Some(choice.parse().map_err(|error| format!("{error}"))?);
    }
    Ok(options)
}

/// Other projects wrote the decoders, and an archive may ask for a window of gigabytes by right.
fn is_packed(file: &[u8]) -> bool {
    matches!(file, [0x1f | 0x28 | 0xfd, ..] | [b'B', b'Z', b'h', ..] | [_, 0x2a, 0x4d, 0x18, ..])
}

pub(super) fn run(input: &[u8]) {
    let Some(end) = input.iter().position(|&byte| byte == b'\n') else { return };
    let Ok(options) = options(&String::from_utf8_lossy(&input[..end])) else { return };
    let text = &input[end + 1..];
    if text.len() > MAX_BYTES || is_packed(text) {
        return;
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text).unwrap();
    let mut settings = Settings::new(file.path());
    settings.options = options;
    let survey = match replay::survey(&settings, &Silent) {
        Ok(survey) => survey,
        Err(error) => return drop(error.to_string()),
    };
    let by_volume: u64 = survey.by_volume.iter().map(|volume| volume.totals.requests()).sum();
    assert_eq!(by_volume, survey.totals.requests());
    assert!(survey.read_first_bytes <= survey.footprint_bytes);
    assert!(settings.options.skip_bad || survey.skipped_rows == 0);
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "\n5 0 64 16 1\n2000000005 3 64 2 0\n",
        "disksim\n0.125 0 64 16 1\n2000.125 3 64 2 0\n",
        "\n130000000000000001,web,0,Read,32768,8192,7\n130000000020000001,db,0,Write,32768,1024,9\n",
        "!\n9,R,32768,8192,1600000000000001\n10,W,32768,1024,1600000002000001\n",
        "\nVolumeID;Timestamp;Offset;Size;IOType\r\n77;1.54e9;64;16,0;0\r\n\"78\";1540000002;64;2;1\r\n# end\r\n",
        "\nTimestamp,Response,IOType,LUN,Offset,Size\n1455000000.000000001,0.1,R,1,32768,8192\n1455000001.5,,,1,0,512\n",
        "\n0,64,8192,R,0.125\n5,64,1024,w,2.125,optional\n",
        "\n1,10,a8,8192,64\n2,12,0a,1024,64\n",
        "\n7 1 cp 64 16 R 8 0 ab12\n2000000007 2 Web Content 64 2 W 8 16 cd34\n",
        "\n259,0 1 3 0.5 9 Q RA 64 + 16 [cp]\n259,0 1 4 0.6 9 D RA 64 + 16 [cp]\n8,0 0 2 2.5 4 D FWFS 64 + 2 [k]\nTotal (sda):\n",
        "\nfio version 3 iolog\n1 /a add\n9 /a read 32768 8192\n2000009 /b write 32768 1024\n",
        "\nfio version 2 iolog\n/a read 32768 8192\n/a wait 1500000 0\n/a sync 0 0\n/b trim 32768 1024\n",
        "\n3,a,b,12,6,70,1,set,60\n4,k,9,0,1,get,0\n5,k,9,0,1,delete,0\n",
        "\nkey,op,size,op_count,key_size,ttl\n1,GET_LEASE,10,4,30,0\n1,SET,20,2,30,9\n",
        "\nop_time,key,key_size,op,op_count,size\n7,f,30,DELETE,3,0\n9,f,30,SET_LEASE,1,5\n",
        "\n1 REST.PUT.OBJECT e 9000000\n3 REST.GET.OBJECT e 9000000 10 19\n2001 REST.DELETE.OBJECT e\n",
        "\nTime (ms),Disk,Type,LBA,Size (KiB)\n1,a,read,64,8\n2001,b,write,64,1\n",
        "\ntime\tdisk\top\toffset\tsize\nus\t\t\tsectors\tsectors\n1\ta\tr\t64\t16\n",
        "time:us,-,op:1=read,offset:sectors,size:4KiB,volume\n1,x,1,64,2,a\n2,x,0,8,1,b\n",
        "!op=1,key=url,size=sent,count=4\nverb|url|sent|n\nGET|/a|10|2\nPUT|/b|20|1\n",
    ];
    seeds.map(Vec::from).into()
}
