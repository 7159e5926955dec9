# What the lines of a generated script call. Links are known by number, so no text from a scenario
# file reaches Tcl. Apart from the receiver's window and the headers, TCP keeps ns-2's defaults.
remove-all-packet-headers
add-packet-header Flags IP TCP RTP
set ns [new Simulator]
$ns rtproto Manual
Agent/TCP set window_ 1000000
Agent/TCP set useHeaders_ false
Queue/RED set queue_in_bytes_ false
Queue/RED set bytes_ false
Queue/RED set mean_pktsize_ 1000
Queue/RED set use_mark_p_ false
set counters {}

# An uncongested link.
proc wire {from to delay} {
    global ns
    if {[$ns link $from $to] eq ""} {
        $ns simplex-link $from $to 1e12 $delay DropTail
        $ns queue-limit $from $to 1000000
    }
}

proc route {from to destination} {
    global ns
    [$from get-module Manual] add-route [$destination id] [[$ns link $from $to] head]
}

proc link {index rate delay loss queue limit settings} {
    global ns entry exit counters
    set from [set entry($index) [$ns node]]
    set to [set exit($index) [$ns node]]
    foreach {name value} $settings { Queue/$queue set $name $value }
    $ns simplex-link $from $to $rate $delay $queue
    $ns queue-limit $from $to $limit
    lappend counters [$ns monitor-queue $from $to ""] bdepartures_ 1
    if {$loss > 0} {
        set model [new ErrorModel]
        $model set rate_ $loss
        $model ranvar [new RandomVariable/Uniform]
        $model drop-target [new Agent/Null]
        $ns link-lossmodel $model $from $to
    }
}

# Gives a flow two hosts of its own, leads it along its path, and leads it straight back.
proc connect {sender receiver path way_back} {
    global ns entry exit
    set source [$ns node]
    set sink [$ns node]
    set nodes $source
    foreach link $path { lappend nodes $entry($link) $exit($link) }
    foreach from $nodes to [concat [lrange $nodes 1 end] $sink] {
        wire $from $to 0
        route $from $to $sink
    }
    wire $sink $source $way_back
    route $sink $source $source
    $ns attach-agent $source $sender
    $ns attach-agent $sink $receiver
    $ns connect $sender $receiver
}

proc drive {application agent start stop} {
    global ns
    $application attach-agent $agent
    $ns at $start "$application start"
    $ns at $stop "$application stop"
}

proc tcp {path way_back start stop size sender receiver settings} {
    global counters
    set agent [new Agent/$sender]
    $agent set packetSize_ $size
    foreach {name value} $settings { $agent set $name $value }
    connect $agent [new Agent/$receiver] $path $way_back
    drive [new Application/FTP] $agent $start $stop
    lappend counters $agent ack_ $size
}

proc udp {path way_back start stop size rate} {
    global counters
    set agent [new Agent/UDP]
    $agent set packetSize_ $size
    set monitor [new Agent/LossMonitor]
    connect $agent $monitor $path $way_back
    set traffic [new Application/Traffic/CBR]
    $traffic set packetSize_ $size
    $traffic set rate_ $rate
    $traffic set random_ 1
    drive $traffic $agent $start $stop
    lappend counters $monitor npkts_ $size
}

# ns-2's counters wrap at 32 bits, so they are read every second.
proc tally {} {
    global counters last total
    foreach {object name unit} $counters {
        set now [$object set $name]
        if {[info exists last($object)]} {
            incr total($object) [expr {(($now - $last($object)) & 0xffffffff) * $unit}]
        }
        set last($object) $now
    }
}

proc keep_tallying {} {
    global ns
    tally
    $ns after 1 keep_tallying
}

proc finish {} {
    global counters total
    tally
    foreach {object name unit} $counters { puts "bytes $total($object)" }
    exit 0
}

proc measure {from to} {
    global ns
    $ns at $from keep_tallying
    $ns at $to finish
    $ns run
}
